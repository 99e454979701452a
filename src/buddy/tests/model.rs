//! Random calls, against a flag for each page.

use core::ops::Range;

use super::{Rig, Space, Vec};

const PAGES: usize = 64;

#[test]
fn a_run_is_refused_only_if_none_is_free() {
    for seed in 0..if cfg!(miri) { 1 } else { 20 } {
        let mut rng = fastrand::Rng::with_seed(seed);
        // The zone of 16 MiB ends inside the region.
        let first_frame = 0x1000 - rng.usize(..PAGES);
        let mut rig = Rig::physical(first_frame, &[0..PAGES]);
        let (fresh, mut is_free) = (rig.free(), [true; PAGES]);
        let mut live = Vec::<Range<usize>>::new();
        for _ in 0..if cfg!(miri) { 10 } else { 300 } {
            let most = 2 << rng.u32(..4);
            let (count, align) = (rng.usize(1..=most), 1 << rng.u32(..4));
            let limit = if rng.bool() { usize::MAX } else { first_frame + rng.usize(..PAGES) };
            let fits = |&at: &usize| {
                let is_there = is_free.get(at..at + count).is_some_and(|run| !run.contains(&false));
                is_there
                    && (first_frame + at).is_multiple_of(align)
                    && first_frame + at + count <= limit
            };
            let taken = match rng.u32(..10) {
                0..4 => {
                    let at = rig.take_joining(count, align, Space::Frames(limit));
                    assert!(
                        at.map_or(!(0..PAGES).any(|at| fits(&at)), |at| fits(&at)),
                        "seed {seed}"
                    );
                    at.map(|at| at..at + count)
                }
                4 => rig.take_stretch(count, align).inspect(|run| assert!(run.len() >= count)),
                5 => rig.take_some(0, align),
                _ if live.is_empty() => None,
                _ => {
                    let run = live.swap_remove(rng.usize(..live.len()));
                    is_free[run.clone()].fill(true);
                    rig.release(run);
                    None
                }
            };
            if let Some(run) = taken {
                assert!(!is_free[run.clone()].contains(&false), "seed {seed}");
                is_free[run.clone()].fill(false);
                live.push(run);
            }
            assert!(rig.free().into_iter().flatten().eq((0..PAGES).filter(|&at| is_free[at])));
        }
        live.into_iter().for_each(|run| rig.release(run));
        assert_eq!(rig.free(), fresh);
    }
}
