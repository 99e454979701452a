//! The screen: the bootloader's framebuffer, as a target for `embedded-graphics`.
//!
//! Drawing goes to a copy on the heap, so that a half-drawn picture is never seen.

use alloc::vec;
use alloc::vec::Vec;
use core::convert::Infallible;

use bootloader_api::info::{FrameBuffer, FrameBufferInfo, PixelFormat};
use embedded_graphics::pixelcolor::Rgb888;
use embedded_graphics::prelude::*;
use embedded_graphics::primitives::Rectangle;

/// A screen, and the picture that it will show next.
pub struct Screen<'a> {
    device: &'a mut [u8],
    info: FrameBufferInfo,
    next: Vec<u8>,
}

impl<'a> Screen<'a> {
    /// Takes over `framebuffer`. Panics unless it has a byte for each of red, green and blue.
    pub fn new(framebuffer: &'a mut FrameBuffer) -> Self {
        let info = framebuffer.info();
        let has_colour = matches!(info.pixel_format, PixelFormat::Rgb | PixelFormat::Bgr);
        assert!(has_colour && info.bytes_per_pixel >= 3, "the screen has too few colours");
        let next = vec![0; info.stride * info.height * info.bytes_per_pixel];
        Self { device: framebuffer.buffer_mut(), info, next }
    }

    /// Shows what has been drawn.
    pub fn show(&mut self) {
        self.device[..self.next.len()].copy_from_slice(&self.next);
    }

    /// The bytes of `len` pixels in a row. They are on the screen.
    fn row(&mut self, start: Point, len: usize) -> &mut [u8] {
        let first = start.y as usize * self.info.stride + start.x as usize;
        &mut self.next[first * self.info.bytes_per_pixel..][..len * self.info.bytes_per_pixel]
    }

    fn bytes(&self, colour: Rgb888) -> [u8; 3] {
        match self.info.pixel_format {
            PixelFormat::Rgb => [colour.r(), colour.g(), colour.b()],
            _ => [colour.b(), colour.g(), colour.r()],
        }
    }
}

impl OriginDimensions for Screen<'_> {
    fn size(&self) -> Size {
        Size::new(self.info.width as u32, self.info.height as u32)
    }
}

impl DrawTarget for Screen<'_> {
    type Color = Rgb888;
    type Error = Infallible;

    fn draw_iter<I: IntoIterator<Item = Pixel<Rgb888>>>(
        &mut self,
        pixels: I,
    ) -> Result<(), Infallible> {
        let visible = self.bounding_box();
        for Pixel(point, colour) in pixels.into_iter().filter(|pixel| visible.contains(pixel.0)) {
            let bytes = self.bytes(colour);
            self.row(point, 1)[..3].copy_from_slice(&bytes);
        }
        Ok(())
    }

    fn fill_solid(&mut self, area: &Rectangle, colour: Rgb888) -> Result<(), Infallible> {
        let area = area.intersection(&self.bounding_box());
        let (bytes, step) = (self.bytes(colour), self.info.bytes_per_pixel);
        for y in area.rows() {
            let row = self.row(Point::new(area.top_left.x, y), area.size.width as usize);
            row.chunks_exact_mut(step).for_each(|pixel| pixel[..3].copy_from_slice(&bytes));
        }
        Ok(())
    }
}
