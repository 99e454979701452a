//! The map of physical memory: a cell for each page, coloured by its owner or its tag.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use embedded_graphics::pixelcolor::Rgb888;
use embedded_graphics::prelude::*;
use embedded_graphics::primitives::Rectangle;
use kernel_demo::heap::ram::HEAP;
use kheap::{FrameTag, Owner, PAGE_SIZE};

use super::pen::{CENTRE, FAINT_INK, INK, Pen, RIGHT, rgb};
use crate::scenarios::units::Bytes;

/// The pages in a row, and the pixels from one to the next.
const COLUMNS: usize = 128;
const CELL: i32 = 6;
/// The width of the addresses on the left.
const MARGIN: i32 = 72;
/// The height of a line with text in it.
const BAND: i32 = 14;

/// What a page is used for, in the words of the legend.
#[derive(Clone, Copy, PartialEq)]
pub struct Kind {
    pub colour: Rgb888,
    meaning: &'static str,
    tag: Option<&'static FrameTag>,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.meaning)?;
        self.tag.map_or(Ok(()), |tag| write!(f, " \"{}\"", tag.name()))
    }
}

const fn kind(colour: u32, meaning: &'static str) -> Kind {
    Kind { colour: rgb(colour), meaning, tag: None }
}

pub const FREE: Kind = kind(0xe6e9ed, "free");
const OUTSIDE: Kind = kind(0xa5adb7, "kernel, firmware or no RAM");
const METADATA: Kind = kind(0xd9c7a0, "kheap's page records");
const BINS: Kind = kind(0x2f6fc4, "blocks of any size");
const CLASS: Kind = kind(0x7cc4f0, "slabs of small blocks");
const TASK: Kind = kind(0xf08c1a, "slabs of \"task\"");
const INODE: Kind = kind(0xb44fb0, "slabs of \"inode\"");
const OTHER_CACHE: Kind = kind(0xd62839, "slabs of \"timer-event\"");
const FRAMES: Kind = kind(0x5cb88a, "frames with no tag");
const CACHED: Kind = kind(0xf2dc4b, "frames in a CPU's cache");

/// The colours of the tags, in the order in which the heap lists them.
const TAG_COLOURS: [u32; 4] = [0x8a5a2b, 0xb5e05a, 0x14503c, 0xf7b6d2];

fn tag_kinds() -> Vec<Kind> {
    let tags = HEAP.inspect().tags().zip(TAG_COLOURS.into_iter().cycle());
    tags.map(|(tag, colour)| Kind { tag: Some(tag), ..kind(colour, "frames of") }).collect()
}

/// The kind of a cache's slabs.
pub fn slab_kind(name: &str, is_named: bool) -> Kind {
    match name {
        _ if !is_named => CLASS,
        "task" => TASK,
        "inode" => INODE,
        _ => OTHER_CACHE,
    }
}

pub fn legend(pen: &mut Pen<'_, '_>, area: Rectangle) {
    let kinds = [TASK, INODE, OTHER_CACHE, CLASS].into_iter().chain(tag_kinds());
    let kinds = kinds.chain([FRAMES, BINS, CACHED, METADATA, FREE, OUTSIDE]);
    for (index, kind) in (0..).zip(kinds) {
        let offset = Point::new(index / 4 * area.size.width as i32 / 4, index % 4 * 16);
        pen.key(area.top_left + offset, kind.colour, &kind.to_string());
    }
}

/// Frames in a row that are of one kind.
struct Stretch {
    frames: Range<usize>,
    kind: Kind,
}

/// All frames from 0 to the last of the heap's, in order.
fn stretches() -> Vec<Stretch> {
    let tagged = tag_kinds();
    let runs = HEAP.inspect().pages().filter_map(|run| {
        let first = run.physical? as usize / PAGE_SIZE;
        let kind = match run.owner {
            Owner::Free => FREE,
            Owner::Bins => BINS,
            Owner::Slab { cache, is_named, .. } => slab_kind(cache.as_str(), is_named),
            Owner::Pages => *tagged.iter().find(|kind| kind.tag == run.tag).unwrap_or(&FRAMES),
            Owner::Cached => CACHED,
            Owner::Metadata => METADATA,
            _ => OUTSIDE,
        };
        Some((first..first + run.pages, kind))
    });
    let mut runs: Vec<_> = runs.collect();
    runs.sort_unstable_by_key(|(frames, _)| frames.start);

    let mut all = Vec::<Stretch>::new();
    for (frames, kind) in runs {
        let gap = all.last().map_or(0, |last| last.frames.end)..frames.start;
        for (frames, kind) in [(gap, OUTSIDE), (frames, kind)] {
            match all.last_mut() {
                _ if frames.is_empty() => {}
                Some(last) if last.kind == kind => last.frames.end = frames.end,
                _ => all.push(Stretch { frames, kind }),
            }
        }
    }
    all
}

/// One line of the map: a row of cells, or several rows of one kind folded into a band.
struct Line {
    frames: Range<usize>,
    band: Option<Kind>,
}

fn stretch_at(stretches: &[Stretch], frame: usize) -> Option<&Stretch> {
    stretches.get(stretches.partition_point(|stretch| stretch.frames.end <= frame))
}

fn lines(stretches: &[Stretch]) -> Vec<Line> {
    let (mut lines, mut first) = (Vec::new(), 0);
    while let Some(stretch) = stretch_at(stretches, first) {
        let rows = (stretch.frames.end - first) / COLUMNS;
        let end = first + rows.max(1) * COLUMNS;
        lines.push(Line { frames: first..end, band: (rows > 1).then_some(stretch.kind) });
        first = end;
    }
    lines
}

pub fn draw(pen: &mut Pen<'_, '_>, area: Rectangle) {
    let explanation = format!(
        "Each cell is a page of {}, and each row {}. Rows that are all alike are folded into one bar.",
        Bytes(PAGE_SIZE),
        Bytes(COLUMNS * PAGE_SIZE),
    );
    let (corner, _, height) = pen.panel(area, "Physical memory, by owner and tag", &explanation);
    let stretches = stretches();
    let lines = lines(&stretches);
    let bands = lines.iter().filter(|line| line.band.is_some()).count() as i32;
    let rows = lines.len() as i32 - bands;
    let row_height = ((height - bands * BAND) / rows.max(1)).clamp(2, BAND);

    let (mut at, mut labelled) = (corner + Point::new(MARGIN, 0), i32::MIN);
    for Line { frames, band } in lines {
        let line_height = if band.is_some() { BAND } else { row_height };
        if at.y + line_height > corner.y + height {
            return pen.small_text(at, "The rest does not fit.", INK, super::pen::LEFT);
        }
        if labelled + BAND <= at.y {
            let tenths = (frames.start * PAGE_SIZE * 10) >> 20;
            let address = format!("{}.{} MiB", tenths / 10, tenths % 10);
            pen.small_text(at + Point::new(-8, 1), &address, FAINT_INK, RIGHT);
            labelled = at.y;
        }
        if let Some(kind) = band {
            let width = COLUMNS as i32 * CELL;
            pen.fill(at, width - 1, BAND - 1, kind.colour);
            let text = format!("{}: {kind}", Bytes(frames.len() * PAGE_SIZE));
            let ink = if kind.colour.g() < 0x80 { super::pen::BACKGROUND } else { INK };
            pen.small_text(at + Point::new(width / 2, 2), &text, ink, CENTRE);
        } else {
            for (column, frame) in (0..).zip(frames) {
                let kind = stretch_at(&stretches, frame).map_or(OUTSIDE, |stretch| stretch.kind);
                pen.fill(at + Point::new(column * CELL, 0), CELL - 1, row_height - 1, kind.colour);
            }
        }
        at.y += line_height;
    }
}
