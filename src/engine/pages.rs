//! Allocating and freeing a run of pages past the caches. A run is named by its virtual address here.

use core::alloc::Layout;

use super::{Core, Face, FrameTag, Need};
use crate::buddy::{Request, Space};
use crate::error::{AllocError, FreeError};
use crate::pool::Want;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::raw::{Hardening, access};

/// Takes `count` pages that are aligned to `align` bytes.
pub(crate) fn allocate(
    face: &mut dyn Face,
    count: usize,
    align: usize,
    space: Space,
    tag: Option<&'static FrameTag>,
) -> Result<Block, AllocError> {
    if Hardening::has_stopped() {
        return Err(AllocError::OutOfMemory);
    }
    let size = count.checked_mul(PAGE_SIZE).filter(|_| count != 0 && align.is_power_of_two());
    let layout = size.and_then(|size| Layout::from_size_align(size, align.max(PAGE_SIZE)).ok());
    let layout = layout.ok_or(AllocError::Invalid)?;
    let request = Request { count, align: layout.align() / PAGE_SIZE, space };
    let take =
        |core: &mut Core| core.pool.alloc_run(&request).inspect(|run| core.tally.add(run.size()));
    let mut need = Need::new(Want::Run(request), layout, layout.size());
    let run = if let Some(tag) = tag {
        (tag.allocate)(face, &need, tag)?
    } else {
        let mut found = None;
        need.otherwise = Some(&take);
        face.hold(&mut |core, _| found = take(core));
        match found {
            Some(run) => run,
            None => face.obtain(&mut need)?,
        }
    };
    access::allow(run.start(), run.size());
    Ok(run)
}

impl Core {
    /// Checks that a live run of `count` pages with one owner is at `address`. An error calls it `name`.
    pub(crate) fn check_run(
        &self,
        address: usize,
        count: usize,
        name: u64,
    ) -> Result<(), FreeError> {
        self.pool.run_record(address, name)?.check_run(count, name)
    }
}
