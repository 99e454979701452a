//! Making room for a request by evicting frames: choose a range, reserve it, and evict its runs.
#![deny(unsafe_code)]

use core::ops::ControlFlow::{self, Break};

use super::{Core, Face, Need, flush, in_steps};
use crate::pool::Clearing;
use crate::raw::block::Block;
use crate::raw::unwind::without_unwinding;
use crate::region::{Kind, Page};

/// What a tag needs to evict. A kernel that has no such tag has none of this code.
#[derive(Clone, Copy)]
pub(crate) struct Evictor {
    pub(super) evict: fn(u64) -> bool,
    pub(crate) make_room: fn(&mut dyn Face, &mut Need) -> Option<Block>,
}

/// Serves `need` from a range that it has cleared. The pool is pressed.
pub(super) fn make_room(face: &mut dyn Face, need: &mut Need) -> Option<Block> {
    // Free pages that the bins keep would look pinned.
    flush(face);
    let (request, is_evictable) = (need.want.pages(), need.is_evictable);
    let mut choice = in_steps(face, |core| Break(core.pool.begin_choice(request, is_evictable)));
    loop {
        let first = in_steps(face, |core| core.pool.choose(&mut choice))?;
        let mut clearing = Clearing::new(first, request.count);
        let (cleared, pages) = (clear(face, &mut clearing), clearing.pages());
        // The request is served in the hold that frees the range, so no other CPU can take it first.
        let found = in_steps(face, |core| {
            let ended = core.pool.end_clearing(&mut clearing);
            ended.map_break(|()| cleared.ok().and_then(|()| need.serve(core, Some(first))))
        });
        let mut next = pages.start;
        while next < pages.end {
            face.hold(&mut |core, _| next = core.pool.sort_section(next));
        }
        if found.is_some() {
            return found;
        }
        choice.pass(cleared.err().unwrap_or(first));
    }
}

/// Has all of a range held, or returns the last page of what stands in the way.
fn clear(face: &mut dyn Face, clearing: &mut Clearing) -> Result<(), Page> {
    in_steps(face, |core| core.pool.reserve(clearing))?;
    while let Some((first, address, evictor)) = in_steps(face, |core| next_run(core, clearing)) {
        without_unwinding(|| (evictor.evict)(address));
        in_steps(face, |core| match core.pool.map.record(first) {
            record if record.kind() == Kind::HELD => Break(Ok(())),
            record => Break(Err(first.plus(record.pages() - 1))),
        })?;
    }
    Ok(())
}

/// Takes one step towards the next run to evict: its first page, its physical address and its tag's evictor.
fn next_run(core: &mut Core, clearing: &mut Clearing) -> ControlFlow<Option<(Page, u64, Evictor)>> {
    core.pool.next_to_evict(clearing).map_break(|first| {
        let (first, map) = (first?, &core.pool.map);
        let address = map.region(first.address()).physical(first)?;
        Some((first, address, core.tags.get(map.record(first).frame_tag())?.evictor?))
    })
}
