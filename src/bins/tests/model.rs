//! Random calls, against the gaps between the live blocks.

use core::ops::Range;

use super::{Rig, SIZE, Vec};
use crate::bins::SMALLEST;

/// All free extents, given the live blocks in order.
fn gaps(live: &[Range<usize>]) -> impl Iterator<Item = Range<usize>> + Clone {
    let starts = [0].into_iter().chain(live.iter().map(|block| block.end));
    let ends = live.iter().map(|block| block.start).chain([SIZE]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty())
}

/// Checks what a block sees on both sides, and grows or shrinks it.
fn resize(rig: &mut Rig, live: &mut [Range<usize>], index: usize, size: usize) {
    let block = live[index].clone();
    let (region, at) = (rig.ground.region, |offset| rig.ground.at(offset));
    // SAFETY: the block is live. Only its own tail is freed, and only the next extent's front taken.
    unsafe {
        let (before, after) =
            (rig.bins.before(&region, at(block.start)), rig.bins.after(&region, at(block.end)));
        assert_eq!(
            before.map(|extent| rig.range(extent)),
            gaps(live).find(|gap| gap.end == block.start)
        );
        assert_eq!(
            after.map(|extent| rig.range(extent)),
            gaps(live).find(|gap| gap.start == block.end)
        );
        if size < block.len() {
            rig.bins.give_tail(&region, at(block.start + size), block.len() - size);
            live[index].end = block.start + size;
        } else if let Some(after) = after {
            let more = size.min(after.size());
            assert_eq!(rig.bins.cut(&region, after, 0, more), at(block.end));
            live[index].end += more;
        }
    }
}

#[test]
fn the_free_extents_are_exactly_the_gaps() {
    for seed in 0..if cfg!(miri) { 1 } else { 8 } {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut rig, mut live) = (Rig::new(&[0..SIZE]), Vec::<Range<usize>>::new());
        for _ in 0..if cfg!(miri) { 20 } else { 600 } {
            let most = 4 << rng.u64(..=seed + 2);
            let (size, align) = (SMALLEST + 8 * rng.usize(..most), 1 << rng.u32(..8));
            match rng.u32(..8) {
                0..2 if !live.is_empty() => drop(rig.give(live.remove(rng.usize(..live.len())))),
                2..4 if !live.is_empty() => {
                    let index = rng.usize(..live.len());
                    resize(&mut rig, &mut live, index, size);
                }
                call => match [Rig::take, Rig::take_best][call as usize % 2](&mut rig, size, align)
                {
                    Some(at) => {
                        assert!(at.is_multiple_of(align), "seed {seed}");
                        assert!(gaps(&live).any(|gap| gap.start <= at && at + size <= gap.end));
                        live.insert(live.partition_point(|block| block.start < at), at..at + size);
                    }
                    None => assert!(gaps(&live).all(|gap| gap.len() < (size + align) * 9 / 8 + 8)),
                },
            }
            assert!(
                gaps(&live).filter(|gap| gap.len() >= SMALLEST).eq(rig.listed()),
                "seed {seed}"
            );
            assert_eq!(rig.bins.free(), gaps(&live).map(|gap| gap.len()).sum());
        }
        live.into_iter().for_each(|block| _ = rig.give(block));
        assert_eq!(rig.listed(), [0..SIZE]);
    }
}
