//! The C library's own functions.

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_void};
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{
    epoll_event, fd_set, iovec, msghdr, off_t, pollfd, sigset_t, sockaddr, socklen_t, timespec, timeval,
};

macro_rules! next {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)+) => {$(
        pub unsafe fn $name($($argument: $kind),*) -> $result {
            static FOUND: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
            if FOUND.load(Relaxed).is_null() {
                // SAFETY: the name ends in a zero.
                FOUND.store(unsafe { libc::dlsym(libc::RTLD_NEXT, concat!(stringify!($name), "\0").as_ptr().cast()) }, Relaxed);
            }
            type Function = unsafe extern "C-unwind" fn($($kind),*) -> $result;
            // SAFETY: that is its signature. Variadic arguments travel as fixed ones do, on x86-64 and AArch64.
            match unsafe { std::mem::transmute::<*mut c_void, Option<Function>>(FOUND.load(Relaxed)) } {
                // SAFETY: the caller keeps the function's contract.
                Some(function) => unsafe { function($($argument),*) },
                None => std::process::abort(),
            }
        }
    )+};
}

next! {
    accept4(fd: c_int, address: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int;
    close(fd: c_int) -> c_int;
    dup(fd: c_int) -> c_int;
    dup2(fd: c_int, new: c_int) -> c_int;
    dup3(fd: c_int, new: c_int, flags: c_int) -> c_int;
    epoll_ctl(epoll: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int;
    epoll_pwait(epoll: c_int, events: *mut epoll_event, room: c_int, timeout: c_int, mask: *const sigset_t) -> c_int;
    fcntl(fd: c_int, command: c_int, argument: usize) -> c_int;
    fdopen(fd: c_int, mode: *const c_char) -> *mut libc::FILE;
    getpeername(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int;
    getsockname(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int;
    ioctl(fd: c_int, request: c_ulong, argument: *mut c_void) -> c_int;
    poll(fds: *mut pollfd, count: c_ulong, timeout: c_int) -> c_int;
    ppoll(fds: *mut pollfd, count: c_ulong, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int;
    read(fd: c_int, buffer: *mut c_void, length: usize) -> isize;
    readv(fd: c_int, parts: *const iovec, count: c_int) -> isize;
    recvfrom(fd: c_int, buffer: *mut c_void, length: usize, flags: c_int, address: *mut sockaddr, room: *mut socklen_t) -> isize;
    recvmmsg(fd: c_int, messages: *mut libc::mmsghdr, count: c_uint, flags: c_int, timeout: *mut timespec) -> c_int;
    recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize;
    select(count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set, timeout: *mut timeval) -> c_int;
    sendfile(fd: c_int, from: c_int, offset: *mut off_t, length: usize) -> isize;
    sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize;
    sendto(fd: c_int, buffer: *const c_void, length: usize, flags: c_int, address: *const sockaddr, room: socklen_t) -> isize;
    shutdown(fd: c_int, how: c_int) -> c_int;
    splice(from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, length: usize, flags: c_uint) -> isize;
    write(fd: c_int, buffer: *const c_void, length: usize) -> isize;
    writev(fd: c_int, parts: *const iovec, count: c_int) -> isize;
}

/// A socket-level option whose type is plain integers.
pub fn option<T: Copy>(fd: RawFd, name: c_int) -> Option<T> {
    let (mut value, mut length) = (MaybeUninit::<T>::zeroed(), size_of::<T>() as socklen_t);
    // SAFETY: the buffer has that length, and any bytes make a `T`.
    unsafe {
        (libc::getsockopt(fd, libc::SOL_SOCKET, name, value.as_mut_ptr().cast(), &mut length) == 0)
            .then(|| value.assume_init())
    }
}

pub fn is_blocking(fd: RawFd) -> bool {
    // SAFETY: the command takes no pointer.
    unsafe { fcntl(fd, libc::F_GETFL, 0) & libc::O_NONBLOCK == 0 }
}

/// Gives a received socket the flags that `accept4` was asked for.
pub fn set_flags(fd: RawFd, flags: c_int) {
    // SAFETY: the commands take no pointer.
    unsafe {
        if flags & libc::SOCK_NONBLOCK != 0 {
            fcntl(fd, libc::F_SETFL, libc::O_NONBLOCK as usize);
        }
        if flags & libc::SOCK_CLOEXEC == 0 {
            fcntl(fd, libc::F_SETFD, 0);
        }
    }
}

/// A slice from C, which may give null for an empty one.
pub unsafe fn slice<'a, T>(start: *const T, length: usize) -> &'a [T] {
    if start.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start, length) }
}

/// The same, to write to.
pub unsafe fn slice_mut<'a, T>(start: *mut T, length: usize) -> &'a mut [T] {
    if start.is_null() {
        return &mut [];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts_mut(start, length) }
}
