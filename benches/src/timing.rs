//! Takes timed samples of several heaps in turns, so that all meet the same machine.

use std::time::{Duration, Instant};

use crate::heaps::{Contender, Role};
use crate::report::table::{Absence, Cell, quantile};
use crate::script::{Player, Refused};

/// Calls between two looks at the clock.
const CHUNK: usize = 4096;
/// A rival this many times slower than the best peer cannot win, and sits out the later rounds.
const HOPELESS: f64 = 5.0;

/// How long to spend on one line of a table.
#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    /// The rounds that even a hopeless peer takes part in.
    pub boxed_rounds: usize,
    /// The fresh heaps over which heap efficiency is averaged.
    pub seeds: usize,
    /// The most steps of a load that ages a heap.
    pub ageing_steps: usize,
    /// A peer's run is cut short once it has taken this long for each call in the script.
    pub time_box: Duration,
}

impl Effort {
    pub const FULL: Self = Self {
        rounds: 31,
        boxed_rounds: 3,
        seeds: 100,
        ageing_steps: 40_000_000,
        time_box: Duration::from_micros(2),
    };
    pub const QUICK: Self = Self {
        rounds: 9,
        boxed_rounds: 2,
        seeds: 5,
        ageing_steps: 1_000_000,
        time_box: Duration::from_nanos(500),
    };

    /// For lines whose samples are long.
    pub fn fewer_rounds(self) -> Self {
        Self { rounds: self.rounds / 3 + 2, ..self }
    }

    /// The time box of one run of `calls` calls. kheap has none.
    pub fn limit(self, contender: &Contender, calls: usize) -> Duration {
        match contender.role {
            Role::Subject => Duration::MAX,
            _ => self.time_box.mul_f64(calls as f64).max(Duration::from_millis(20)),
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

/// Samples each contender, by its index, once a round and in a new order every round. For each of
/// the `N` figures, gives a cell for each contender.
pub fn interleave<const N: usize>(
    contenders: &[Contender],
    effort: Effort,
    mut sample: impl FnMut(usize) -> Result<Sample<N>, Refused>,
) -> [Vec<Cell>; N] {
    let mut series: Vec<Series<N>> = contenders.iter().map(|_| Series::default()).collect();
    let mut order: Vec<usize> = (0..contenders.len()).collect();
    let mut rng = fastrand::Rng::with_seed(0);
    for round in 1..=effort.rounds {
        rng.shuffle(&mut order);
        for &i in &order {
            match contenders[i].survive(|| sample(i)) {
                Some(Ok(sample)) => series[i].add(sample),
                Some(Err(Refused)) => series[i].failure = Some(Absence::Refused),
                None => series[i].failure = Some(Absence::Panicked),
            }
        }
        order.retain(|&i| series[i].failure.is_none());
        if round >= effort.boxed_rounds && round < effort.rounds {
            let peers = order.iter().filter(|&&i| contenders[i].role == Role::Peer);
            let best = peers.map(|&i| series[i].quantile(0.5)).fold(f64::INFINITY, f64::min);
            order.retain(|&i| {
                let hopeless = contenders[i].role != Role::Subject
                    && series[i].quantile(0.0) > HOPELESS * best;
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
    failure: Option<Absence>,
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
        if let Some(why) = self.failure {
            Cell::Absent(why)
        } else if values.iter().any(|value| value.is_infinite()) {
            Cell::Absent(Absence::TimeBox)
        } else {
            Cell::median(values).boxed(self.boxed || self.whole.is_empty())
        }
    }
}
