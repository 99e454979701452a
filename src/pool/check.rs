//! The check of the pool's invariant: each layer's own, and that they share out the pages.
#![deny(unsafe_code)]

use super::Pool;
use crate::bins::SMALLEST;
use crate::buddy::validate_interior;
use crate::error::{Corruption, ensure};
use crate::region::{Kind, Page, Record};
use crate::slab::{CLASSES, Class};
use crate::util::align::{MIN_BLOCK, PAGE_SIZE};

/// What a walk over all records finds.
#[derive(Default)]
struct Tally {
    slabs: [usize; CLASSES],
    objects: [usize; CLASSES],
    named_slabs: usize,
    slab_pages: usize,
    run_pages: usize,
}

impl Pool {
    /// Checks every invariant, in time linear in the pages and the free blocks.
    pub(crate) fn validate(&self) -> Result<(), Corruption> {
        self.map.validate()?;
        self.buddy.validate(&self.map)?;
        self.bins.validate(&self.map)?;
        let named_slabs = self.caches.validate(&self.map)?;
        let mut tally = Tally::default();
        for (region, _) in self.map.regions() {
            region.records().try_for_each(|(page, record)| self.tally(&mut tally, page, record))?;
        }
        let mut in_slabs = 0;
        for class in Class::all() {
            let (slabs, index) = (self.class(class), class.index());
            slabs.validate(&self.map, class.shape(), index as u16)?;
            let agrees = (slabs.slabs, slabs.objects) == (tally.slabs[index], tally.objects[index]);
            ensure(agrees, "a size class has lost a slab or an object", 0)?;
            in_slabs += slabs.objects * class.size();
        }
        ensure(tally.named_slabs == named_slabs, "a named cache has lost a slab", 0)?;
        ensure(tally.run_pages == self.runs, "the count of pages that are out is wrong", 0)?;
        self.validate_books((tally.slab_pages + self.runs) * PAGE_SIZE, in_slabs)
    }

    /// What no other layer has must be live blocks of the bins, and the books must say so.
    fn validate_books(&self, in_pages: usize, in_slabs: usize) -> Result<(), Corruption> {
        let others = self.metadata - self.tables + self.available() + in_pages;
        let in_bins = self.total.checked_sub(others);
        let padding = Class::all().map(|class| {
            SMALLEST.saturating_sub(class.size()) * self.loose[class.index()] as usize
        });
        let booked_in_bins = in_bins.and_then(|bytes| bytes.checked_sub(padding.sum()));
        let booked_in_slabs = booked_in_bins.and_then(|bytes| self.booked.checked_sub(bytes));
        // An object is booked as less than its class after a shrink.
        let least = self.classes.iter().map(|slabs| slabs.objects * MIN_BLOCK).sum();
        let adds_up = booked_in_slabs.is_some_and(|bytes| (least..=in_slabs).contains(&bytes));
        ensure(adds_up, "bytes are lost, or counted twice", 0)
    }

    fn tally(&self, tally: &mut Tally, page: Page, record: &Record) -> Result<(), Corruption> {
        match record.kind() {
            Kind::PLAIN | Kind::FREE | Kind::ABSENT => Ok(()),
            Kind::RUN | Kind::CACHED => {
                validate_interior(&self.map, page, record.pages())?;
                tally.run_pages += record.pages();
                Ok(())
            }
            Kind::SLAB => {
                let tag = record.tag.get();
                let pages = if let Some(class) = Class::at(tag.into()) {
                    tally.slabs[class.index()] += 1;
                    tally.objects[class.index()] += usize::from(record.used.get());
                    1
                } else {
                    tally.named_slabs += 1;
                    let what = "a slab has no owner";
                    let owner = self.caches.by_tag(tag);
                    owner.ok_or(Corruption { what, address: page.address() })?.shape.pages
                };
                tally.slab_pages += pages;
                validate_interior(&self.map, page, pages)
            }
            _ => ensure(false, "a page's record is damaged", page.address()),
        }
    }
}
