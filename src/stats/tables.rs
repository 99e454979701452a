//! The text of the tables.

use core::fmt::{self, Formatter};

use super::{CacheInfo, Inspect, Owner};
use crate::buddy::Zone;
use crate::engine::named::CacheName;
use crate::raw::align::PAGE_SIZE;

/// The characters of the bar that shows how full a slab is.
const BAR: usize = 32;

/// Text that a function writes.
pub(super) struct Text<F>(pub(super) F);

impl<F: Fn(&mut Formatter<'_>) -> fmt::Result> fmt::Display for Text<F> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0(f)
    }
}

pub(super) fn slabinfo(heap: Inspect<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    f.write_str(
        "slabinfo - version: 2.1\n\
         # name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> \
         : tunables <limit> <batchcount> <sharedfactor> \
         : slabdata <active_slabs> <num_slabs> <sharedavail>\n",
    )?;
    heap.caches().try_for_each(|cache| {
        let CacheInfo { name, active, objects, object_size, slabs, .. } = cache;
        write!(f, "{name:17} {active:6} {objects:6} {object_size:6}")?;
        write!(f, " {:4} {:4}", cache.objects_per_slab, cache.pages_per_slab)?;
        // As with Linux's SLUB, there is nothing to tune. No slab is ever empty.
        writeln!(f, " : tunables    0    0    0 : slabdata {slabs:6} {slabs:6} {:6}", cache.reserve)
    })
}

pub(super) fn buddyinfo(heap: Inspect<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    for zone in Zone::ALL {
        if let Some(census) = heap.census(zone) {
            write!(f, "Node 0, zone {:>8}", zone_name(zone))?;
            census.iter().try_for_each(|count| write!(f, " {count:6}"))?;
            writeln!(f, " ")?;
        }
    }
    Ok(())
}

pub(super) fn frameinfo(heap: Inspect<'_>, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f, "{:17} {:>10} {:>12} evictable", "# tag", "frames", "KiB")?;
    let runs =
        heap.read(|core, caches| Some(core.pool.run_bytes().saturating_sub(caches.run_bytes())));
    let mut untagged = runs.unwrap_or(0) / PAGE_SIZE;
    let mut row = |name: &dyn fmt::Display, frames: usize, can_evict: bool| {
        let (kib, can_evict) = (frames * (PAGE_SIZE / 1024), if can_evict { "yes" } else { "no" });
        writeln!(f, "{name:17} {frames:10} {kib:12} {can_evict}")
    };
    heap.tags().try_for_each(|tag| {
        untagged = untagged.saturating_sub(tag.frames());
        row(&CacheName::cut(tag.name()), tag.frames(), tag.can_evict())
    })?;
    row(&"(untagged)", untagged, false)
}

pub(super) fn dump(heap: Inspect<'_>, info: &CacheInfo, f: &mut Formatter<'_>) -> fmt::Result {
    let CacheInfo { name, active, objects, object_size, slabs, .. } = info;
    let noun = if *slabs == 1 { "slab" } else { "slabs" };
    writeln!(f, "{name}: {active} of {objects} objects of {object_size} B, in {slabs} {noun}")?;
    for run in heap.pages() {
        if let Owner::Slab { cache, used, capacity, .. } = &run.owner
            && *cache == info.name
        {
            slab_line(run.address, *used, *capacity, f)?;
        }
    }
    Ok(())
}

fn slab_line(address: usize, used: usize, capacity: usize, f: &mut Formatter<'_>) -> fmt::Result {
    let full = (used * BAR).div_ceil(capacity).min(BAR);
    let empty = BAR - full;
    writeln!(f, "  {address:#018x} [{:#<full$}{:.<empty$}] {used}/{capacity}", "", "")
}

fn zone_name(zone: Zone) -> &'static str {
    match zone {
        Zone::Low => "Low",
        Zone::Dma => "DMA",
        Zone::Dma32 => "DMA32",
        Zone::Normal => "Normal",
        Zone::Virtual => "Virtual",
        Zone::Mapped => "Mapped",
    }
}
