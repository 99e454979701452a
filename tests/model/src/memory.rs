//! Address space from the host, which costs nothing until it is touched.

use std::ops::Range;
use std::{io, ptr};

use kheap::PAGE_SIZE;

/// Its start is aligned to this, so that a seed gives the same run at any address.
const ALIGN: usize = crate::scaled(64 << 20, 64 << 10);
/// Protection is by the host's pages, which are larger than the heap's on some hosts.
const CAN_PROTECT: bool = cfg!(all(target_arch = "x86_64", not(miri)));

/// Zeroed memory that is unmapped when this is dropped.
pub struct Memory {
    mapping: *mut u8,
    size: usize,
}

// SAFETY: it only hands out raw pointers.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    /// Maps `size` bytes.
    pub fn new(size: usize) -> Self {
        let lazily = if cfg!(miri) { 0 } else { libc::MAP_NORESERVE };
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | lazily;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping disturbs nothing.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), size + ALIGN, access, flags, -1, 0) };
        assert_ne!(mapping, libc::MAP_FAILED, "mmap: {}", io::Error::last_os_error());
        #[cfg(all(target_os = "linux", not(miri)))]
        // SAFETY: it is advice. With huge pages, a touched byte would cost 2 MiB.
        unsafe {
            libc::madvise(mapping, size + ALIGN, libc::MADV_NOHUGEPAGE)
        };
        Self { mapping: mapping.cast(), size }
    }

    /// The byte at `offset`.
    pub fn at(&self, offset: usize) -> *mut u8 {
        self.mapping.map_addr(|address| address.next_multiple_of(ALIGN) + offset)
    }

    /// The bytes that were asked for.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The addresses of the bytes at `offsets`.
    pub fn addresses(&self, offsets: Range<usize>) -> Range<usize> {
        self.at(offsets.start).addr()..self.at(offsets.end).addr()
    }

    /// Makes any access to the whole pages at `offsets` a crash, where the host can.
    pub fn forbid(&self, offsets: Range<usize>) {
        self.protect(offsets, libc::PROT_NONE);
    }

    /// Undoes [`forbid`](Self::forbid).
    pub fn allow(&self, offsets: Range<usize>) {
        self.protect(offsets, libc::PROT_READ | libc::PROT_WRITE);
    }

    /// How many pages have ever been touched.
    #[cfg(target_os = "linux")]
    pub fn touched_pages(&self) -> usize {
        let mut pages = vec![0; self.size.div_ceil(PAGE_SIZE)];
        // SAFETY: the range is mapped, and the vector has a byte for each of its pages.
        let status = unsafe { libc::mincore(self.at(0).cast(), self.size, pages.as_mut_ptr()) };
        assert_eq!(status, 0, "mincore: {}", io::Error::last_os_error());
        pages.iter().filter(|&&page| page & 1 != 0).count()
    }

    fn protect(&self, offsets: Range<usize>, access: i32) {
        assert!(offsets.end <= self.size && offsets.start.is_multiple_of(PAGE_SIZE));
        if CAN_PROTECT {
            let start = self.at(offsets.start).cast();
            // SAFETY: the pages are this mapping's, to which there are only raw pointers.
            let status = unsafe { libc::mprotect(start, offsets.len(), access) };
            assert_eq!(status, 0, "mprotect: {}", io::Error::last_os_error());
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: `new` made this mapping.
        unsafe { libc::munmap(self.mapping.cast(), self.size + ALIGN) };
    }
}
