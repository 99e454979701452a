//! The check of the pool's invariant: each layer's own, and that they share out the pages.

use super::Pool;
use crate::buddy::validate_interior;
use crate::error::{Corruption, ensure};
use crate::raw::align::PAGE_SIZE;
use crate::region::{Backing, Kind, Page, Record};
use crate::slab::{CLASSES, Class};

/// What a walk over all records finds.
struct Census {
    slabs: [usize; CLASSES],
    objects: [usize; CLASSES],
    named_slabs: usize,
    run_pages: usize,
    free_blocks: usize,
    marks: usize,
}

impl Census {
    /// A constant, so that a debug build makes no second copy on its stack.
    const EMPTY: Self = Self {
        slabs: [0; CLASSES],
        objects: [0; CLASSES],
        named_slabs: 0,
        run_pages: 0,
        free_blocks: 0,
        marks: 0,
    };
}

impl Pool {
    /// Checks every invariant, in time linear in the pages and the free blocks. The named caches
    /// have `named_slabs` slabs, and `pages_of` gives the pages in one from its tag.
    pub(crate) fn validate(
        &self,
        named_slabs: usize,
        pages_of: &dyn Fn(usize) -> Option<usize>,
    ) -> Result<(), Corruption> {
        self.map.validate()?;
        let mut census = Census::EMPTY;
        for region in self.map.iter() {
            for (page, record) in region.records() {
                self.count(&mut census, region.backing(), page, record, pages_of)?;
            }
        }
        let free_blocks = self.buddy.validate(&self.map)?;
        ensure(free_blocks == census.free_blocks, "a free block is in no list", 0)?;
        self.bins.validate(&self.map, census.marks + self.map.outer_marks())?;
        for class in Class::all() {
            let (slabs, index) = (self.class(class), class.index());
            slabs.validate(&self.map, &class.shape(), index)?;
            let found = (census.slabs[index], census.objects[index]);
            let agrees = (slabs.slabs(), slabs.objects()) == found;
            ensure(agrees, "a size class has lost a slab or an object", 0)?;
        }
        ensure(census.named_slabs == named_slabs, "a named cache has lost a slab", 0)?;
        ensure(census.run_pages == self.run_pages, "the count of pages that are out is wrong", 0)?;
        let (free, metadata) = self.free_and_metadata();
        let counted = [
            metadata.wrapping_sub(self.tables),
            self.block_bytes,
            self.padding,
            self.run_pages * PAGE_SIZE,
        ];
        let adds_up = counted.into_iter().fold(free, usize::wrapping_add) == self.total;
        ensure(adds_up, "bytes are lost, or counted twice", 0)
    }

    fn count(
        &self,
        census: &mut Census,
        backing: Backing,
        page: Page,
        record: &Record,
        pages_of: &dyn Fn(usize) -> Option<usize>,
    ) -> Result<(), Corruption> {
        census.marks += record.marks();
        match record.kind() {
            Kind::PLAIN => Ok(()),
            Kind::FREE => {
                census.free_blocks += 1;
                Ok(())
            }
            Kind::RUN | Kind::CACHED | Kind::HELD => {
                validate_interior(&self.map, page, record.pages())?;
                census.run_pages += record.pages();
                Ok(())
            }
            Kind::SLAB => {
                let pages = if let Some(class) = Class::at(record.tag()) {
                    census.slabs[class.index()] += 1;
                    census.objects[class.index()] += usize::from(record.used.get());
                    1
                } else {
                    census.named_slabs += 1;
                    let what = "a slab has no owner";
                    pages_of(record.tag()).ok_or(Corruption { what, address: page.address() })?
                };
                validate_interior(&self.map, page, pages)
            }
            _ => ensure(backing == Backing::Mapped, "a page's record is damaged", page.address()),
        }
    }
}
