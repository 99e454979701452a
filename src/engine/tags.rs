//! Tags, which say what frames are for, and the list of those that a heap has met.

use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;
use core::{fmt, iter, ptr};

use super::reclaim::{self, Evictor};
use super::{Core, Face, Need};
use crate::error::AllocError;
use crate::raw::align::PAGE_SIZE;
use crate::raw::block::Block;
use crate::raw::sync::{AtomicU32, Published, swap_if};
use crate::region::Page;

/// Says what frames are for, so that they are counted apart and, if it can, evicted for other requests.
///
/// A tag is a `static`, and is given to a request by [`Frames::tag`](crate::Frames::tag). It serves the first
/// heap that it meets, and a heap has room for 255 tags. No CPU caches frames with a tag, so taking and
/// freeing them takes the heap's lock.
///
/// ```
/// use kheap::{FrameTag, Frames};
///
/// static PAGE_TABLES: FrameTag = FrameTag::new("page-tables");
///
/// let request = Frames::new(1).zeroed().tag(&PAGE_TABLES);
/// assert_eq!(PAGE_TABLES.frames(), 0);
/// ```
pub struct FrameTag {
    name: &'static str,
    pub(super) evictor: Option<Evictor>,
    /// The heap reaches the code for tags through these, so a kernel that makes no tag has none of it.
    pub(crate) allocate: fn(&mut dyn Face, &Need, &'static Self) -> Result<Block, AllocError>,
    pub(super) free: unsafe fn(&mut Core, Block),
    /// Its number in its heap's records, or 0 until it has a heap. The rest changes under that heap's lock.
    number: AtomicU32,
    frames: Published,
    earlier: AtomicPtr<Self>,
}

impl FrameTag {
    /// A tag whose frames cannot be evicted. The name is for reports, which show its first 64 bytes.
    pub const fn new(name: &'static str) -> Self {
        Self {
            name,
            evictor: None,
            allocate,
            free,
            number: AtomicU32::new(0),
            frames: Published::new(0),
            earlier: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Lets the heap ask for runs with this tag back, when a request needs their place.
    ///
    /// `evict` gets the physical address of a run's first frame. It frees that run, after dropping its contents
    /// or moving them to other frames, and returns true; or it leaves it, and returns false. The heap goes
    /// by the run's record and not by the answer, and after a no it tries another range.
    ///
    /// The run was live when it was chosen, but **it may have been freed a moment ago**, or be so new that
    /// `alloc_frames` has not returned it yet. So `evict` looks it up in the kernel's own tables, under their
    /// lock, and returns false if it is not there. Until `evict` returns, the run is not handed out again and
    /// its [word](crate::KernelHeap::frame_data) can be read.
    ///
    /// While a range is being cleared, all of it is kept for that one request. Other requests, from `evict` or
    /// from another CPU, count it as in use, and may be refused although a part of it is free.
    ///
    /// It runs on the CPU that has the request, with no lock of the heap held, and may allocate and free.
    /// Any allocation can end here, so wait only for a lock under which nothing allocates, and `try_lock` others.
    /// It must not unwind: a panic in it aborts.
    ///
    /// It is not called by `try_allocate`, while [`may_wait`](crate::Platform::may_wait) says no, or while an
    /// `evict` or the out-of-memory hook runs with the same CPU's number.
    #[must_use]
    pub const fn evict_with(self, evict: fn(u64) -> bool) -> Self {
        Self { evictor: Some(Evictor { evict, make_room: reclaim::make_room }), ..self }
    }

    /// Its name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// How many frames with this tag are live. It takes no lock.
    pub fn frames(&self) -> usize {
        self.frames.get()
    }

    /// Whether it has an [`evict`](Self::evict_with).
    pub fn can_evict(&self) -> bool {
        self.evictor.is_some()
    }

    fn number(&self) -> u8 {
        self.number.load(Relaxed) as u8
    }
}

/// A tag is equal to itself alone, whatever its name.
impl PartialEq for FrameTag {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }
}

impl Eq for FrameTag {}

impl fmt::Debug for FrameTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FrameTag").field(&self.name).finish()
    }
}

/// The tags of one heap, from the latest back. They are linked through themselves.
pub(crate) struct Tags {
    latest: Option<&'static FrameTag>,
    /// The bytes of the live runs whose tag can evict.
    evictable: usize,
}

impl Tags {
    pub(super) const NONE: Self = Self { latest: None, evictable: 0 };

    /// The tag with this number. Those of a heap count up from 1.
    pub(crate) fn get(&self, number: u8) -> Option<&'static FrameTag> {
        self.iter().find(|tag| tag.number() == number)
    }

    /// If any frames can be evicted, what does that, and their bytes.
    pub(crate) fn evictable(&self) -> Option<(&'static Evictor, usize)> {
        let bytes = Some(self.evictable).filter(|&bytes| bytes != 0)?;
        Some((self.iter().find_map(|tag| tag.evictor.as_ref())?, bytes))
    }

    fn iter(&self) -> impl Iterator<Item = &'static FrameTag> {
        // SAFETY: only `admit` sets the link, to null or to a `static` tag.
        iter::successors(self.latest, |tag| unsafe { tag.earlier.load(Relaxed).as_ref() })
    }

    /// Makes `tag` one of these, unless it is already.
    fn admit(&mut self, tag: &'static FrameTag) -> Result<(), AllocError> {
        if self.get(tag.number()) != Some(tag) {
            let number = self.latest.map_or(0, FrameTag::number).checked_add(1);
            let number = number.ok_or(AllocError::Limit)?;
            swap_if(&tag.number, 0, number.into()).map_err(|_| AllocError::Invalid)?;
            let earlier = self.latest.replace(tag).map_or(ptr::null(), ptr::from_ref);
            tag.earlier.store(earlier.cast_mut(), Relaxed);
        }
        Ok(())
    }
}

/// Serves the need for a run, and gives that a tag.
fn allocate(face: &mut dyn Face, need: &Need, tag: &'static FrameTag) -> Result<Block, AllocError> {
    let request = need.want.pages();
    let take = |core: &mut Core| match tag.can_evict() {
        true => core.pool.alloc_movable_run(&request),
        false => core.pool.alloc_run(&request),
    };
    let finish = |core: &mut Core, run: &Block| {
        core.pool.tag_run(run, tag.number(), tag.can_evict());
        tag.frames.add(request.count);
        core.tags.evictable += if tag.can_evict() { run.size() } else { 0 };
    };
    let (mut found, mut need) = (Ok(None), Need::new(need.want, need.layout, need.live));
    let take = |core: &mut Core| take(core).inspect(|run| core.tally.add(run.size()));
    need.otherwise = Some(&take);
    need.is_evictable = tag.can_evict();
    face.hold(&mut |core, _| {
        found = core.tags.admit(tag).map(|()| take(core).inspect(|run| finish(core, run)));
    });
    if let Some(run) = found? {
        return Ok(run);
    }
    let run = face.obtain(&mut need)?;
    face.hold(&mut |core, _| {
        finish(core, &run);
        // Until now the run seemed to pin its section.
        core.pool.sort_section(Page::containing(run.end() - 1));
    });
    Ok(run)
}

/// # Safety
///
/// As for `Pool::free_runs`. It is one run, with a tag.
unsafe fn free(core: &mut Core, run: Block) {
    let tag = core.tags.get(core.pool.map.record(Page::containing(run.start())).frame_tag());
    tag.inspect(|tag| tag.frames.sub(run.size() / PAGE_SIZE));
    // SAFETY: by this function's contract.
    unsafe {
        if tag.is_some_and(FrameTag::can_evict) {
            core.tags.evictable -= run.size();
            core.pool.free_evictable_run(run);
        } else {
            core.pool.free_runs(run);
        }
    }
}

impl Core {
    /// Gives the pool a run that its user has freed.
    ///
    /// # Safety
    ///
    /// A run of `count` pages starts at `address`, is the caller's, and is not used again.
    pub(crate) unsafe fn give_run(&mut self, address: usize, count: usize) {
        self.tally.sub(count * PAGE_SIZE);
        let is_tagged = || self.pool.map.record(Page::containing(address)).frame_tag() != 0;
        // SAFETY: by this function's contract.
        unsafe {
            let run = Block::new(address, count * PAGE_SIZE);
            match self.tags.latest {
                Some(tag) if is_tagged() => (tag.free)(self, run),
                _ => self.pool.free_runs(run),
            }
        }
    }
}
