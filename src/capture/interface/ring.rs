//! A packet socket, and the ring of blocks in which the kernel hands over its frames.
//!
//! libpcap would do this too, but it hides whether a frame was incoming or outgoing, and its blocks
//! are so large that a ring holds about a second, however few the packets.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use bytemuck::{Pod, Zeroable, pod_read_unaligned};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, getsockopt, socket, sockopt};

use crate::cpu::{CACHE_LINE, prefetch};
use crate::time::{MILLISECOND, Nanos, SECOND, Time};

/// The kernel hands a block over when it is full or this old.
pub(super) const BLOCK_TIMEOUT: Nanos = 10 * MILLISECOND;
/// So each MiB of a ring rides out a stall of a third of a second, unless it fills sooner.
const BLOCK_BYTES: usize = 32 << 10;
/// Each frame tells where the next one starts, so unaided they would miss the cache one by one.
const READ_AHEAD: usize = 2 << 10;

/// The start of the kernel's `tpacket_block_desc`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct BlockHeader {
    _version: [u32; 2],
    status: u32,
    frames: u32,
    first_frame: u32,
}

/// What precedes each frame: the kernel's `tpacket3_hdr` and `sockaddr_ll`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Header {
    to_next: u32,
    seconds: u32,
    nanos: u32,
    /// The bytes that were kept.
    pub captured: u32,
    pub wire_len: u32,
    pub status: u32,
    /// Where they start, counted from this header.
    pub start: u16,
    _network_start: u16,
    _hash: u32,
    pub vlan_tag: u32,
    pub vlan_type: u16,
    _padding: [u16; 6],
    pub ether_type: [u8; 2],
    pub interface: u32,
    pub hardware: u16,
    pub packet_type: u8,
    pub sender_len: u8,
    pub sender: [u8; 8],
}

const _: () = assert!(size_of::<Header>() == libc::TPACKET3_HDRLEN);

impl Header {
    #[inline(always)]
    fn at(bytes: &[u8]) -> Header {
        pod_read_unaligned(&bytes[..size_of::<Header>()])
    }

    /// By the wall clock.
    #[inline(always)]
    pub fn time(&self) -> Time {
        Time(i64::from(self.seconds) * SECOND + i64::from(self.nanos))
    }
}

/// What a ring captures.
pub(super) struct Request<'a> {
    /// The interface's index, or 0 for all.
    pub interface: u32,
    /// Leave out the link's header.
    pub is_cooked: bool,
    pub is_promiscuous: bool,
    pub bytes: usize,
    /// Says how much of each frame to keep.
    pub program: &'a [libc::sock_filter],
}

pub(super) struct Ring {
    socket: OwnedFd,
    memory: NonNull<u8>,
    blocks: usize,
    /// The block that is being read or awaited.
    block: usize,
    /// Its unread frames, and where the next one starts. While there are any, the block is ours.
    unread: u32,
    next: usize,
}

// SAFETY: the mapping belongs to the ring alone, and to no thread.
unsafe impl Send for Ring {}

impl Ring {
    /// Starts capturing. On an interface that is down, frames come once it is up.
    pub fn open(request: &Request<'_>) -> io::Result<Ring> {
        let kind = if request.is_cooked {
            SockType::Datagram
        } else {
            SockType::Raw
        };
        // Without a protocol it receives nothing until it is bound.
        let socket = socket(AddressFamily::Packet, kind, SockFlag::SOCK_CLOEXEC, None)?;
        let blocks = request.bytes / BLOCK_BYTES;
        let version = libc::tpacket_versions::TPACKET_V3 as libc::c_int;
        let program = libc::sock_fprog {
            len: request.program.len() as u16,
            filter: request.program.as_ptr().cast_mut(),
        };
        let layout = libc::tpacket_req3 {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: BLOCK_BYTES as u32,
            tp_frame_nr: blocks as u32,
            tp_retire_blk_tov: (BLOCK_TIMEOUT / MILLISECOND) as u32,
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        set(&socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)?;
        set(&socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        set(&socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &layout)?;
        if request.is_promiscuous {
            let mode = libc::packet_mreq {
                mr_ifindex: request.interface as i32,
                mr_type: libc::PACKET_MR_PROMISC as u16,
                mr_alen: 0,
                mr_address: [0; 8],
            };
            set(
                &socket,
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                &mode,
            )?;
        }
        let ring = Ring {
            memory: map(&socket, blocks * BLOCK_BYTES)?,
            socket,
            blocks,
            block: 0,
            unread: 0,
            next: 0,
        };
        bind(&ring.socket, request.interface)?;
        Ok(ring)
    }

    /// The time of the next frame, if one has been handed over.
    #[inline]
    pub fn next_time(&mut self) -> Option<Time> {
        let next = self.has_unread().then_some(self.next)?;
        Some(Header::at(&self.contents()[next..]).time())
    }

    /// Gives `each` the frames of one block that are no later than `until`, and counts them. A
    /// frame's bytes begin with its header.
    #[inline(always)]
    pub fn read(&mut self, until: Time, mut each: impl FnMut(&Header, &mut [u8])) -> usize {
        if !self.has_unread() {
            return 0;
        }
        let (before, mut unread, mut next) = (self.unread, self.unread, self.next);
        let contents = self.contents();
        while unread > 0 {
            let frame = &mut contents[next..];
            let header = Header::at(frame);
            if header.time() > until {
                break;
            }
            for line in 0..4 {
                prefetch(frame.as_ptr().wrapping_add(READ_AHEAD + line * CACHE_LINE));
            }
            each(&header, frame);
            (unread, next) = (unread - 1, next + header.to_next as usize);
        }
        (self.unread, self.next) = (unread, next);
        if unread == 0 {
            self.give_back();
        }
        (before - unread) as usize
    }

    /// The frames that found the ring full since the last call.
    pub fn take_drops(&mut self) -> io::Result<u64> {
        // Frames, drops, and the times that the ring was full.
        let mut counts = [0u32; 3];
        let mut length = size_of_val(&counts) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which `counts` has.
        check(unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                counts.as_mut_ptr().cast(),
                &raw mut length,
            )
        })?;
        Ok(counts[1].into())
    }

    /// Whether the interface was taken down since the last call, however briefly.
    pub fn take_flap(&mut self) -> bool {
        getsockopt(&self.socket, sockopt::SocketError) != Ok(0)
    }

    #[inline]
    fn has_unread(&mut self) -> bool {
        while self.unread == 0 {
            if self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                return false;
            }
            let header: BlockHeader =
                pod_read_unaligned(&self.contents()[..size_of::<BlockHeader>()]);
            (self.unread, self.next) = (header.frames, header.first_frame as usize);
            if self.unread == 0 {
                self.give_back();
            }
        }
        true
    }

    fn give_back(&mut self) {
        self.status()
            .store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.block = (self.block + 1) % self.blocks;
    }

    fn status(&self) -> &AtomicU32 {
        let at = self.block * BLOCK_BYTES + std::mem::offset_of!(BlockHeader, status);
        // SAFETY: the word is aligned and inside the mapping, and exists to be shared.
        unsafe { self.memory.add(at).cast().as_ref() }
    }

    /// The current block, which must be ours.
    #[inline(always)]
    fn contents(&mut self) -> &mut [u8] {
        // SAFETY: the block is inside the mapping, and the kernel leaves it alone until `give_back`.
        unsafe {
            let start = self.memory.add(self.block * BLOCK_BYTES);
            std::slice::from_raw_parts_mut(start.as_ptr(), BLOCK_BYTES)
        }
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.memory.as_ptr().cast(), self.blocks * BLOCK_BYTES) };
    }
}

fn check(status: libc::c_int) -> io::Result<()> {
    Ok(nix::errno::Errno::result(status).map(drop)?)
}

fn set<T>(socket: &OwnedFd, level: libc::c_int, name: libc::c_int, value: &T) -> io::Result<()> {
    let (value, length) = (std::ptr::from_ref(value), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and `value` has `length` bytes.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value.cast(), length) })
}

fn map(socket: &OwnedFd, bytes: usize) -> io::Result<NonNull<u8>> {
    let (access, socket) = (libc::PROT_READ | libc::PROT_WRITE, socket.as_raw_fd());
    // SAFETY: a new mapping at a place of the kernel's choice touches no existing memory.
    let start = unsafe {
        libc::mmap(
            std::ptr::null_mut(),
            bytes,
            access,
            libc::MAP_SHARED,
            socket,
            0,
        )
    };
    NonNull::new(start.cast())
        .filter(|_| start != libc::MAP_FAILED)
        .ok_or_else(io::Error::last_os_error)
}

fn bind(socket: &OwnedFd, interface: u32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel only reads, and `address` has `length` bytes.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })
}
