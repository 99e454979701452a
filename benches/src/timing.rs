//! Takes timed samples of several heaps in turns, so that all meet the same machine.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{hint, thread};

use crate::heaps::{Contender, Role, ours};
use crate::report::table::{Cell, quantile};
use crate::script::{Player, Refused};

/// Calls between two looks at the clock.
const CHUNK: usize = 4096;
/// A peer this many times slower than the best cannot win, and sits out the later rounds.
const HOPELESS: f64 = 5.0;

/// How long to spend on one line of a table.
#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    /// The rounds that even a hopeless peer takes part in.
    pub boxed_rounds: usize,
    /// A peer's run is cut short once it has taken this long for each call in the script.
    pub time_box: Duration,
}

impl Effort {
    pub const FULL: Self = Self { rounds: 31, boxed_rounds: 3, time_box: Duration::from_micros(2) };
    pub const QUICK: Self =
        Self { rounds: 9, boxed_rounds: 2, time_box: Duration::from_nanos(500) };

    /// For lines whose samples are long.
    pub fn fewer_rounds(self) -> Self {
        Self { rounds: self.rounds / 3 + 2, ..self }
    }

    /// The time box of one run of `calls` calls. Only peers have one.
    pub fn limit(self, contender: &Contender, calls: usize) -> Duration {
        match contender.role {
            Role::Peer => self.time_box.mul_f64(calls as f64).max(Duration::from_millis(20)),
            _ => Duration::MAX,
        }
    }
}

/// `N` figures from one run. The first is a time, by which heaps are ranked.
pub struct Sample<const N: usize> {
    pub figures: [f64; N],
    /// The run met its time box.
    pub cut: bool,
}

/// Plays to the end or to the time box, and gives nanoseconds a call.
pub fn time(player: &mut Player<'_>, limit: Duration) -> Result<Sample<1>, Refused> {
    let (first, start) = (player.position(), Instant::now());
    loop {
        player.advance(CHUNK)?;
        let elapsed = start.elapsed();
        if player.finished() || elapsed > limit {
            let figures = [nanos_each(elapsed, player.position() - first)];
            return Ok(Sample { figures, cut: !player.finished() });
        }
    }
}

pub fn nanos_each(elapsed: Duration, calls: usize) -> f64 {
    elapsed.as_nanos() as f64 / calls as f64
}

/// Samples each contender once a round, in a new order every round. For each of the `N` figures,
/// gives a cell for each contender.
pub fn interleave<const N: usize>(
    contenders: &[Contender],
    effort: Effort,
    mut sample: impl FnMut(&Contender) -> Result<Sample<N>, Refused>,
) -> [Vec<Cell>; N] {
    let mut series: Vec<Series<N>> = contenders.iter().map(|_| Series::default()).collect();
    let mut order: Vec<usize> = (0..contenders.len()).collect();
    let mut rng = fastrand::Rng::with_seed(0);
    for round in 1..=effort.rounds {
        rng.shuffle(&mut order);
        for &i in &order {
            match sample(&contenders[i]) {
                Ok(sample) => series[i].add(sample),
                Err(Refused) => series[i].refused = true,
            }
        }
        order.retain(|&i| !series[i].refused);
        if round >= effort.boxed_rounds && round < effort.rounds {
            let is_peer = |i: usize| contenders[i].role == Role::Peer;
            let peers = order.iter().filter(|&&i| is_peer(i));
            let best = peers.map(|&i| series[i].quantile(0.5)).fold(f64::INFINITY, f64::min);
            order.retain(|&i| {
                let hopeless = is_peer(i) && series[i].quantile(0.0) > HOPELESS * best;
                series[i].boxed |= hopeless;
                !hopeless
            });
        }
    }
    std::array::from_fn(|figure| series.iter().map(|series| series.cell(figure)).collect())
}

/// One contender's samples.
#[derive(Default)]
struct Series<const N: usize> {
    whole: Vec<[f64; N]>,
    cut: Vec<[f64; N]>,
    boxed: bool,
    refused: bool,
}

impl<const N: usize> Series<N> {
    fn add(&mut self, sample: Sample<N>) {
        if sample.cut { &mut self.cut } else { &mut self.whole }.push(sample.figures);
    }

    /// A run that was cut short counts only if none finished.
    fn values(&self, figure: usize) -> Vec<f64> {
        let samples = if self.whole.is_empty() { &self.cut } else { &self.whole };
        samples.iter().map(|figures| figures[figure]).collect()
    }

    fn quantile(&self, share: f64) -> f64 {
        quantile(&mut self.values(0), share)
    }

    fn cell(&self, figure: usize) -> Cell {
        let values = self.values(figure);
        if self.refused {
            Cell::Absent("refused")
        } else if values.iter().any(|value| value.is_infinite()) {
            Cell::TIME_BOX
        } else {
            Cell::median(values).boxed(self.boxed || self.whole.is_empty())
        }
    }
}

/// Holds two threads until both are ready, without sleeping.
#[derive(Default)]
pub struct StartLine(AtomicUsize);

impl StartLine {
    /// Gives the moment at which this thread sets off.
    pub fn wait(&self) -> Instant {
        self.0.fetch_add(1, Ordering::AcqRel);
        spin_until(|| self.0.load(Ordering::Acquire) >= 2);
        Instant::now()
    }
}

/// Spins, and yields now and then in case the other thread has no core of its own.
pub fn spin_until(ready: impl Fn() -> bool) {
    let mut spins = 0u32;
    while !ready() {
        hint::spin_loop();
        spins = spins.wrapping_add(1);
        if spins.is_multiple_of(1 << 14) {
            thread::yield_now();
        }
    }
}

/// Runs `work(0)` and `work(1)` on two threads, as CPUs 0 and 1, pinned to the first and the last
/// core that this process may use.
pub fn on_two_cpus<R: Send>(work: impl Fn(usize) -> R + Sync) -> [R; 2] {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    thread::scope(|scope| {
        [(0, cores.first()), (1, cores.last())]
            .map(|(cpu, core)| {
                let work = &work;
                scope.spawn(move || {
                    if let Some(&core) = core {
                        core_affinity::set_for_current(core);
                    }
                    // SAFETY: the two threads differ, and the calling thread only waits for them.
                    unsafe { ours::become_cpu(cpu) };
                    work(cpu)
                })
            })
            .map(|thread| thread.join().expect("a benchmark thread panicked"))
    })
}
