// SPDX-License-Identifier: GPL-2.0

//! Mounting, remounting and unmounting. Every refusal comes before the first write.

use super::{
    inode::get_inode,
    options::{self, Options},
    sysfs,
};
use crate::{
    errno::{Errno, Result, EACCES, EINVAL, ENOMEM, ENXIO, EROFS, ESTALE, EUCLEAN},
    platform::{
        DiskTable, InodeRef, Kernel, KernelHost, KernelPm, Mount, MoverThreads, SuperBlock, Tpfs,
        Vec, Volume,
    },
};
use core::fmt::{Arguments, Display};
use kernel::{
    ffi::CStr,
    prelude::{InPlaceInit as _, KBox, GFP_KERNEL},
    sync::Arc,
};
use linux::{
    block::{DeviceNumber, OpenDevice},
    fs::{Context, LockedSuperBlock, MountOperations, New, Opened, Parameter},
    memory::{self, Box},
    pmem::{self, Pmem},
    text::Escaped,
};
use tpfs_engine::{
    abi::SUPER_MAGIC,
    format::{
        Device, DiskLabel, DisplayUuid, Kind, Refusal, Superblock, Unfit, BLOCK_BYTES, BLOCK_SIZE,
        MAX_FILE_SIZE,
    },
    seam::{Host, Vector},
    Media, MAX_LINKS,
};

impl MountOperations for Tpfs {
    type Options = Options;

    fn parse_option(context: &Context, options: &mut Options, option: &Parameter) -> Result {
        options::parse(context, options, option)
    }

    fn open(sb: &SuperBlock<New>, context: &Context, options: &Options) -> Result<Opened<Self>> {
        let mut volume = assemble(sb, context, options)?;
        if let Err(error) = volume.recover() {
            return Err(cannot(
                context,
                error.into(),
                format_args!("recover: {error}"),
            ));
        }
        Ok(Opened {
            magic: SUPER_MAGIC as usize,
            uuid: volume.with_superblock(|superblock| superblock.header.uuid),
            max_file_size: MAX_FILE_SIZE,
            max_links: MAX_LINKS,
            data: KBox::pin_init(Mount::new(volume, options.flags), GFP_KERNEL)?,
        })
    }

    fn root<'a>(sb: &'a SuperBlock, context: &Context) -> Result<InodeRef<'a>> {
        let errno = match get_inode(sb, sb.data().volume.root()) {
            Ok(root) if root.data().kind() == Kind::Directory => return Ok(root),
            Ok(_) | Err(ESTALE) => EUCLEAN,
            Err(errno) => errno,
        };
        Err(cannot(
            context,
            errno,
            format_args!("load the root directory: {errno}"),
        ))
    }

    fn start(sb: &SuperBlock, context: &Context) -> Result {
        let directories = sysfs::publish(sb)?;
        sb.data().services.lock().sysfs = Some(directories);
        if !sb.is_read_only() {
            start_writing(sb, context, context.source())?;
        }
        Ok(())
    }

    fn remount(sb: &LockedSuperBlock<'_, Self>, context: &Context, options: &Options) -> Result {
        let mount = sb.data();
        match context.wants_read_only() {
            Some(false) if sb.is_read_only() => start_writing(sb, context, sb.name())?,
            Some(true) if !sb.is_read_only() => {
                mount.gate.close();
                wind_down(sb);
                // Files may still be open for writing, or have no name.
                if context.is_forced() {
                    mount.volume.halt();
                }
                mount.volume.stop_writing();
            }
            _ => {}
        }
        options.apply_to(mount.volume.tunables());
        mount.volume.host().wake_movers();
        Ok(())
    }

    /// `put_super` closes the volume, after the inodes have gone.
    fn stop(sb: &LockedSuperBlock<'_, Self>) {
        let directories = sb.data().services.lock().sysfs.take();
        drop(directories);
        wind_down(sb);
    }
}

/// Refuses the mount, naming `device` and the cause.
fn refuse(context: &Context, errno: Errno, device: &CStr, cause: impl Display) -> Errno {
    context.refuse(errno, format_args!("{}: {cause}", Escaped::from(device)))
}

/// Refuses a volume that cannot be read as it should.
fn cannot(context: &Context, errno: Errno, what: Arguments<'_>) -> Errno {
    let advice = if errno == ENOMEM {
        ""
    } else {
        "; run fsck.tpfs"
    };
    refuse(
        context,
        errno,
        context.source(),
        format_args!("cannot {what}{advice}"),
    )
}

fn explain(unfit: pmem::Unfit) -> Unfit {
    match unfit {
        pmem::Unfit::NoDax => Unfit::NoDax,
        pmem::Unfit::NeedsFlush => Unfit::NeedsFlush,
        pmem::Unfit::NotLinear => Unfit::Stacked,
    }
}

/// Opens and checks the devices.
#[inline(never)]
fn assemble(sb: &SuperBlock<New>, context: &Context, options: &Options) -> Result<Box<Volume>> {
    let source = context.source();
    sb.device().forget_cache();
    let pm =
        Pmem::map(sb.device()).map_err(|unfit| refuse(context, EINVAL, source, explain(unfit)))?;
    let pm = KernelPm(pm);
    let superblock = read_superblock(&pm)
        .map_err(|refusal| refuse(context, errno_of(refusal), source, refusal))?;

    let disks = DiskTable::new()?;
    for path in options.disks() {
        attach_disk(sb, context, (&pm, &superblock), &disks, path)?;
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

    let host = KernelHost::new(sb)?;
    let volume = new_volume(Media { pm, disks, host }, &superblock)?;
    options.apply_to(volume.tunables());
    Ok(volume)
}

/// On the heap, and in a frame of its own, because a superblock is large for a kernel stack.
#[inline(never)]
fn read_superblock(pm: &KernelPm) -> Result<Box<Superblock>, Refusal> {
    Superblock::read::<Kernel>(pm).map(memory::boxed)
}

/// Like [`read_superblock`], it keeps a large value out of its caller's frame.
#[inline(never)]
fn new_volume(media: Media<Kernel>, superblock: &Superblock) -> Result<Box<Volume>> {
    // Making a volume takes about five times its size of stack. What grows it belongs on the heap.
    const { assert!(size_of::<Volume>() <= 1536) };
    let place = memory::try_place()?;
    Ok(Box::write(place, Volume::new(media, superblock)?))
}

fn errno_of(refusal: Refusal) -> Errno {
    match refusal {
        Refusal::DamagedSuperblock | Refusal::DamagedLabel => EUCLEAN,
        _ => EINVAL,
    }
}

#[inline(never)]
fn attach_disk(
    sb: &SuperBlock<New>,
    context: &Context,
    (pm, superblock): (&KernelPm, &Superblock),
    disks: &DiskTable,
    path: &CStr,
) -> Result {
    let cannot_open = |error| {
        let errno = Errno::from(error);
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
    let disk = sb.open_device_by_path(path).map_err(cannot_open)?;
    if disk.sector_bytes() > BLOCK_SIZE {
        return Err(refuse(
            context,
            EINVAL,
            path,
            Unfit::LargeSectors(disk.sector_bytes()),
        ));
    }
    let mut block = Vec::try_filled(BLOCK_BYTES, 0)?;
    let admitted = read_label(disks, &disk, &mut block)
        .and_then(|label| superblock.admit(pm, &label, disk.blocks()));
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
    disks.attach(device, disk);
    Ok(())
}

fn read_label(
    disks: &DiskTable,
    disk: &Arc<OpenDevice>,
    block: &mut [u8],
) -> Result<DiskLabel, Refusal> {
    if disk.blocks() == 0 {
        return Err(Refusal::NoLabel);
    }
    disk.forget_cache();
    let read = disks.pool().read(disk, 0, block);
    read.map_err(|_| Refusal::Unreadable)?;
    DiskLabel::decode::<Kernel>(block)
}

fn start_writing(sb: &SuperBlock, context: &Context, source: &CStr) -> Result {
    let mount = sb.data();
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
    check_devices_for_writing(volume, context, source)?;
    if let damaged @ 1.. = volume.damage_found() {
        return Err(refuse(
            EUCLEAN,
            &format_args!("{damaged} objects are damaged; run fsck.tpfs, or mount read-only"),
        ));
    }
    // The threads come first, so that nothing can fail once the volume has been written.
    let movers = MoverThreads::start(sb)?;
    volume
        .start_writing()
        .map_err(|error| refuse(error.into(), &format_args!("cannot start writing: {error}")))?;
    mount.services.lock().movers = Some(movers);
    mount.open_gate();
    Ok(())
}

/// Refuses devices that can only be read.
fn check_devices_for_writing(volume: &Volume, context: &Context, source: &CStr) -> Result {
    for device in Device::all() {
        let (errno, cause): (_, &dyn Display) = match volume.disks().get(device) {
            Ok(disk) if disk.is_read_only() => (EACCES, &"is read-only"),
            Ok(disk) if disk.is_zoned() => (EINVAL, &Unfit::Zoned),
            _ => continue,
        };
        let index = device.index();
        return Err(refuse(
            context,
            errno,
            source,
            format_args!("disk {index} {cause}"),
        ));
    }
    if volume.pm().0.is_stacked() {
        if volume.with_superblock(|it| it.header.is_guarded()) {
            return Err(refuse(context, EINVAL, source, Unfit::Stacked));
        }
        // The first release wrote such volumes.
        context.warn(format_args!(
            "{}: {}",
            Escaped::from(source),
            Unfit::Stacked
        ));
    }
    Ok(())
}

/// Ends the background work, and leaves nothing in the cache. What the journal holds is durable.
fn wind_down(sb: &LockedSuperBlock<'_, Tpfs>) {
    let volume = &sb.data().volume;
    let Some(movers) = sb.data().services.lock().movers.take() else {
        return;
    };
    drop(movers);
    sb.data().catch_up();
    if !volume.is_writable() {
        return;
    }
    if let Err(errno) = sb.sync().map_err(Errno::from) {
        volume
            .host()
            .report(format_args!("cannot sync everything: {errno}"));
    }
}
