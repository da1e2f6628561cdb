// SPDX-License-Identifier: GPL-2.0
/* Inodes, files, directories and mounts. */

#include <linux/fileattr.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/kobject.h>
#include <linux/posix_acl.h>
#include <linux/security.h>

bool shim_inode_is_new(struct inode *inode)
{
	return inode_state_read_once(inode) & I_NEW;
}

bool shim_inode_generic_drop(struct inode *inode)
{
	return inode_generic_drop(inode);
}

char *shim_copy_link_target(const char *target, size_t len)
{
	return kmemdup_nul(target, min_t(size_t, len, PATH_MAX - 1),
			   GFP_NOFS | __GFP_ACCOUNT | __GFP_NOFAIL);
}

/*
 * Only the stamping of an inode can raise the floor that keeps later stamps of other inodes from
 * being earlier, and the real inode must not change yet.
 */
static noinline struct timespec64 stamp_stand_in(struct inode *inode)
{
	struct inode stand_in = {
		.i_sb = inode->i_sb,
		.i_opflags = IOP_MGTIME,
		.i_ctime_sec = inode_get_ctime_sec(inode),
		.i_ctime_nsec = inode_get_ctime_nsec(inode) | I_CTIME_QUERIED,
	};

	return inode_set_ctime_current(&stand_in);
}

/* What inode_set_ctime_current() would set. */
struct timespec64 shim_inode_next_ctime(struct inode *inode)
{
	struct timespec64 now = current_time(inode);

	/* current_time() may then have read the fine clock, and left the floor below that. */
	if (smp_load_acquire(&inode->i_ctime_nsec) & I_CTIME_QUERIED)
		return stamp_stand_in(inode);
	return now;
}

void shim_cache_no_acl(struct inode *inode)
{
	cache_no_acl(inode);
}

bool shim_fileattr_has_fsx(const struct file_kattr *attr)
{
	return fileattr_has_fsx(attr);
}

struct posix_acl *shim_posix_acl_dup(struct posix_acl *acl)
{
	return posix_acl_dup(acl);
}

void shim_posix_acl_release(struct posix_acl *acl)
{
	posix_acl_release(acl);
}

int shim_security_inode_init_security(struct inode *inode, struct inode *dir,
				      const struct qstr *name, initxattrs take, void *data)
{
	return security_inode_init_security(inode, dir, name, take, data);
}

/* The owner, group and mode that setattr_copy() would give. */
void shim_setattr_preview(struct mnt_idmap *idmap, struct inode *inode, const struct iattr *attr,
			  u32 *uid, u32 *gid, umode_t *mode)
{
	struct user_namespace *owner = i_user_ns(inode);
	kuid_t new_uid = inode->i_uid;
	kgid_t new_gid = inode->i_gid;

	if (attr->ia_valid & ATTR_UID)
		new_uid = from_vfsuid(idmap, owner, attr->ia_vfsuid);
	if (attr->ia_valid & ATTR_GID)
		new_gid = from_vfsgid(idmap, owner, attr->ia_vfsgid);
	*uid = from_kuid(owner, new_uid);
	*gid = from_kgid(owner, new_gid);
	*mode = attr->ia_mode;
	if (!in_group_or_capable(idmap, inode, make_vfsgid(idmap, owner, new_gid)))
		*mode &= ~S_ISGID;
}

u32 shim_new_encode_dev(dev_t dev)
{
	return new_encode_dev(dev);
}

dev_t shim_new_decode_dev(u32 dev)
{
	return new_decode_dev(dev);
}

ssize_t shim_generic_write_sync(struct kiocb *iocb, ssize_t count)
{
	return generic_write_sync(iocb, count);
}

void shim_file_accessed(struct file *file)
{
	file_accessed(file);
}

struct mnt_idmap *shim_file_mnt_idmap(struct file *file)
{
	return file_mnt_idmap(file);
}

struct dentry *shim_file_dentry(struct file *file)
{
	return file->f_path.dentry;
}

struct path shim_file_get_path(struct file *file)
{
	path_get(&file->f_path);
	return file->f_path;
}

struct file_ra_state *shim_file_ra(struct file *file)
{
	return &file->f_ra;
}

const struct qstr *shim_dentry_name(struct dentry *dentry, unsigned int *len)
{
	*len = dentry->d_name.len;
	return &dentry->d_name;
}

bool shim_dir_emit(struct dir_context *context, const char *name, int len, u64 ino,
		   unsigned int type)
{
	return dir_emit(context, name, len, ino, type);
}

bool shim_dir_emit_dots(struct file *file, struct dir_context *context)
{
	return dir_emit_dots(file, context);
}

void shim_sb_start_pagefault(struct super_block *sb)
{
	sb_start_pagefault(sb);
}

void shim_sb_end_pagefault(struct super_block *sb)
{
	sb_end_pagefault(sb);
}

/* An inode whose reference was leaked would outlive its superblock, and writeback could find it. */
void shim_sb_wait_for_inodes(struct super_block *sb)
{
	while (WARN_ONCE(!list_empty_careful(&sb->s_inodes), "%s: busy inodes\n", sb->s_id))
		schedule_timeout_uninterruptible(HZ);
}

void shim_super_set_identity(struct super_block *sb, const u8 *uuid)
{
	super_set_uuid(sb, uuid, UUID_SIZE);
	super_set_sysfs_name_id(sb);
}

void shim_fs_context_error(struct fs_context *context, const char *message)
{
	errorfc(context, "%s", message);
	/* A context with no log of its own has already used the kernel's. */
	if (context->log.log)
		pr_err("%s: %s\n", context->fs_type->name, message);
}

void shim_fs_context_warn(struct fs_context *context, const char *message)
{
	warnfc(context, "%s", message);
	if (context->log.log)
		pr_warn("%s: %s\n", context->fs_type->name, message);
}

void shim_kobj_attribute_init(struct kobj_attribute *attribute,
			      ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *),
			      ssize_t (*store)(struct kobject *, struct kobj_attribute *,
					       const char *, size_t))
{
	attribute->show = show;
	attribute->store = store;
	sysfs_attr_init(&attribute->attr);
}
