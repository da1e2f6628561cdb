// SPDX-License-Identifier: GPL-2.0

//! Mounting, remounting and unmounting. Every refusal comes before the first write.

use super::{export, get_inode, superblock, sysfs, Options};
use crate::{
    linux::{
        bio::{BufferIo, Purpose},
        block::{BlockDevice, DeviceNumber, OpenDevice},
        context::Context,
        errno::{Errno, Result, EACCES, EINVAL, ENOMEM, ENXIO, EROFS, ESTALE, EUCLEAN},
        memory::{try_box, Vec},
        pmem::Pmem,
        super_block::{NewSuperBlock, SuperBlock},
        text::Escaped,
        xattr,
    },
    platform::{DiskTable, Kernel, KernelHost, Mount, MoverThreads, Volume},
};
use core::fmt::{Arguments, Display};
use kernel::{alloc::KBox, ffi::CStr};
use tpfs_engine::{
    format::{Device, DiskLabel, DisplayUuid, Kind, Refusal, Superblock, BLOCK_BYTES},
    seam::{Host, Lock, Vector},
    Media,
};

/// Refuses the mount, naming `device` and the cause.
fn refuse(context: &Context, errno: Errno, device: &CStr, cause: impl Display) -> Errno {
    context.refuse(errno, format_args!("{}: {cause}", Escaped::from(device)))
}

pub(crate) fn mount(sb: NewSuperBlock<'_>, context: &Context) -> Result {
    let mut mount = context.with_options(|options| assemble(sb, context, options))?;
    let source = context.source();
    let cannot = |what: Arguments<'_>, errno| {
        let advice = if errno == ENOMEM {
            ""
        } else {
            "; run fsck.tpfs"
        };
        refuse(
            context,
            errno,
            source,
            format_args!("cannot {what}{advice}"),
        )
    };
    mount
        .volume
        .recover()
        .map_err(|error| cannot(format_args!("recover: {error}"), error.into()))?;

    let uuid = mount
        .volume
        .with_superblock(|superblock| superblock.header.uuid);
    sb.describe(
        &uuid,
        &superblock::OPERATIONS,
        &export::OPERATIONS,
        &xattr::HANDLERS,
    );
    let mount = sb.set_mount(mount);
    let root = get_inode(&sb, mount.volume.root())
        .and_then(|root| {
            (root.body()?.kind() == Kind::Directory)
                .then_some(root)
                .ok_or(EUCLEAN)
        })
        .map_err(|errno| if errno == ESTALE { EUCLEAN } else { errno })
        .map_err(|errno| cannot(format_args!("load the root directory: {errno}"), errno))?;
    sb.set_root(root)?;
    mount.services.lock().sysfs = Some(sysfs::publish(mount)?);
    if !sb.is_read_only() {
        start_writing(mount, context, source)?;
    }
    Ok(())
}

/// Opens and checks the devices.
#[inline(never)]
fn assemble(sb: NewSuperBlock<'_>, context: &Context, options: &Options) -> Result<KBox<Mount>> {
    let source = context.source();
    sb.device().forget_cache();
    let pm = Pmem::map(sb.device()).map_err(|unfit| refuse(context, EINVAL, source, unfit))?;
    let superblock = read_superblock(&pm)
        .map_err(|refusal| refuse(context, errno_of(refusal), source, refusal))?;

    let disks = DiskTable::new()?;
    for path in options.disks() {
        attach_disk(&sb, context, &superblock, &disks, path)?;
    }
    for (device, member) in superblock
        .disks()
        .filter(|&(device, _)| disks.get(device).is_err())
    {
        if !options.flags.degraded {
            let (uuid, tier) = (DisplayUuid(member.uuid), member.tier);
            let advice = "attach it, name it with -o disk=PATH, or mount with -o degraded,ro";
            return Err(refuse(
                context,
                ENXIO,
                source,
                format_args!("disk {uuid} of tier {tier} is missing; {advice}"),
            ));
        }
        disks.set_missing(device);
    }

    // SAFETY: The host becomes part of this superblock's mount, or is dropped on failure.
    let host = KernelHost::new(unsafe { sb.for_mount() })?;
    let volume = new_volume(Media { pm, disks, host }, &superblock)?;
    options.apply_to(volume.tunables());
    Ok(try_box(Mount::new(volume, options.flags)?)?)
}

/// On the heap, and in a frame of its own, because a superblock is large for a kernel stack.
#[inline(never)]
fn read_superblock(pm: &Pmem) -> Result<KBox<Superblock>, Refusal> {
    Superblock::read::<Kernel>(pm).map(crate::linux::memory::boxed)
}

/// Like [`read_superblock`], it keeps a large value out of its caller's frame.
#[inline(never)]
fn new_volume(media: Media<Kernel>, superblock: &Superblock) -> Result<KBox<Volume>> {
    let place = crate::linux::memory::try_place()?;
    Ok(KBox::write(place, Volume::new(media, superblock)?))
}

fn errno_of(refusal: Refusal) -> Errno {
    match refusal {
        Refusal::DamagedSuperblock | Refusal::DamagedLabel => EUCLEAN,
        _ => EINVAL,
    }
}

#[inline(never)]
fn attach_disk(
    sb: &SuperBlock,
    context: &Context,
    superblock: &Superblock,
    disks: &DiskTable,
    path: &CStr,
) -> Result {
    let cannot_open = |errno| {
        refuse(
            context,
            errno,
            path,
            format_args!("cannot be opened: {errno}"),
        )
    };
    let number = DeviceNumber::of_path(path).map_err(cannot_open)?;
    if number == sb.device().number() {
        return Err(refuse(
            context,
            EINVAL,
            path,
            "is the volume's PM, not one of its disks",
        ));
    }
    if Device::all().any(|device| disks.get(device).is_ok_and(|disk| disk.number() == number)) {
        return Err(refuse(context, EINVAL, path, "is named twice"));
    }
    let disk = OpenDevice::by_path(sb, path).map_err(cannot_open)?;
    let mut block = Vec::try_filled(BLOCK_BYTES, 0)?;
    let admitted =
        read_label(&disk, &mut block).and_then(|label| superblock.admit(&label, disk.blocks()));
    let device = admitted.map_err(|refusal| refuse(context, errno_of(refusal), path, refusal))?;
    if let Ok(other) = disks.get(device) {
        let (major, minor) = (other.number().major(), other.number().minor());
        return Err(refuse(
            context,
            EINVAL,
            path,
            format_args!("is doubled: device {major}:{minor} has the same label"),
        ));
    }
    disks.attach(device, disk)
}

fn read_label(disk: &BlockDevice, block: &mut [u8]) -> Result<DiskLabel, Refusal> {
    if disk.blocks() == 0 || !disk.has_small_sectors() {
        return Err(Refusal::NoLabel);
    }
    disk.forget_cache();
    let read = BufferIo::run(Purpose::Read, |io| {
        io.read(disk, 0, block);
        Ok(())
    });
    read.map_err(|_| Refusal::Unreadable)?;
    DiskLabel::decode::<Kernel>(block)
}

fn start_writing(mount: &Mount, context: &Context, source: &CStr) -> Result {
    let volume = mount.live()?;
    let refuse = |errno, cause: &dyn Display| refuse(context, errno, source, cause);
    if mount.flags.norecovery || mount.flags.degraded {
        return Err(refuse(
            EINVAL,
            &"norecovery and degraded mounts must be read-only",
        ));
    }
    volume
        .with_superblock(Superblock::check_writable)
        .map_err(|refusal| refuse(EROFS, &refusal))?;
    if let Some(device) =
        Device::all().find(|&it| volume.disks().get(it).is_ok_and(|disk| disk.is_read_only()))
    {
        return Err(refuse(
            EACCES,
            &format_args!("disk {} is read-only", device.index()),
        ));
    }
    if let damaged @ 1.. = volume.damage_found() {
        return Err(refuse(
            EUCLEAN,
            &format_args!("{damaged} objects are damaged; run fsck.tpfs, or mount read-only"),
        ));
    }
    // The threads come first, so that nothing can fail once the volume has been written.
    let movers = MoverThreads::start(mount)?;
    volume
        .start_writing()
        .map_err(|error| refuse(error.into(), &format_args!("cannot start writing: {error}")))?;
    mount.services.lock().movers = Some(movers);
    mount.gate.open();
    Ok(())
}

/// Ends the background work, and leaves nothing in the cache or the journal that a disk can take.
fn wind_down(mount: &Mount) {
    let volume = &mount.volume;
    let Some(movers) = mount.services.lock().movers.take() else {
        return;
    };
    drop(movers);
    if !volume.is_writable() {
        return;
    }
    let drained = volume
        .host()
        .sb
        .sync()
        .and_then(|()| Ok(volume.checkpoint_journal()?));
    if let Err(errno) = drained {
        volume
            .host()
            .report(format_args!("cannot write everything home: {errno}"));
    }
}

pub(crate) fn remount(context: &Context) -> Result {
    let sb = context.remounted()?;
    let mount = sb.mount()?;
    match context.wants_read_only() {
        Some(false) if sb.is_read_only() => start_writing(mount, context, sb.name())?,
        Some(true) if !sb.is_read_only() => {
            mount.gate.close();
            wind_down(mount);
            // Files may still be open for writing, or have no name.
            if context.is_forced() {
                mount.volume.halt();
            }
            mount.volume.stop_writing();
        }
        _ => {}
    }
    context.with_options(|options| options.apply_to(mount.volume.tunables()));
    mount.volume.host().wake_movers();
    Ok(())
}

/// Does what must come before the inodes go. `put_super` closes the volume after them.
pub(crate) fn prepare_unmount(mount: &Mount) {
    let directories = mount.services.lock().sysfs.take();
    drop(directories);
    wind_down(mount);
}
