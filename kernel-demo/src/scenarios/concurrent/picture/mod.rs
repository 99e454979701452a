//! Draws the heap on the screen while a workload runs. Everything shown is read through `Inspect`
//! and `Stats`.

mod charts;
mod map;
mod pen;
mod work;

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use bootloader_api::BootInfo;
use embedded_graphics::prelude::*;
use embedded_graphics::primitives::Rectangle;
use kernel_demo::heap::ram::{self, HEAP};
use kernel_demo::screen::Screen;
use kernel_demo::{clock, objects, options, println, workload};

use super::Cpus;
use crate::scenarios::units::Bytes;
use charts::Sample;
use pen::{BACKGROUND, Pen};
use work::Work;

/// The steps of the workload, each of which is a point in the chart of use over time.
const STEPS: usize = 180;
/// The layout is made for a screen of this size. A larger one gets a margin.
const SIZE: Size = Size::new(1280, 720);

pub fn play(boot: &mut BootInfo) {
    let mut screen = Screen::new(boot.framebuffer.as_mut().expect("the machine has a screen"));
    // With nobody watching, fewer pictures and no pauses will do.
    let (every, pause) = if options::flag("gui") { (1, 80) } else { (30, 0) };
    let (mut work, mut history) = (Work::new(), Vec::with_capacity(STEPS));
    objects::register();
    println!("Drawing the heap while a workload runs. See it with --gui or --screenshot FILE.png.");

    workload::with_timers(|| {
        for step in 1..=STEPS {
            work.step(step);
            history.push(Sample::take());
            if step % every == 0 {
                draw(&mut screen, &history);
                screen.show();
            }
            clock::wait(Duration::from_millis(pause));
        }
        println!("{}", HEAP.stats());
    });
}

fn draw(screen: &mut Screen<'_>, history: &[Sample]) {
    let Ok(()) = screen.clear(BACKGROUND);
    let spare = screen.size().saturating_sub(SIZE);
    let pen = &mut Pen::new(screen, Point::zero() + spare / 2);
    let area = |x, y, width, height| Rectangle::new(Point::new(x, y), Size::new(width, height));

    let stats = HEAP.stats();
    pen.title(Point::new(24, 14), &format!("kheap: {} of RAM, {Cpus}", Bytes(ram::size())));
    let parts = [
        (ram::used(), "live"),
        (stats.rounding, "lost to rounding"),
        (stats.cached, "cached"),
        (stats.metadata, "metadata"),
        (stats.free, "free"),
    ];
    let parts = parts.map(|(bytes, what)| format!("{} {what}", Bytes(bytes)));
    pen.text(Point::new(1256, 19), &parts.join("   "), pen::INK, pen::RIGHT);

    map::draw(pen, area(24, 56, 840, 580));
    map::legend(pen, area(48, 648, 816, 60));
    charts::free_blocks(pen, area(896, 56, 360, 170));
    charts::caches(pen, area(896, 244, 360, 240));
    charts::history(pen, area(896, 500, 360, 208), history, STEPS);
}
