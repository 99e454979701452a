//! Draws live memory as a flame graph, through `inferno`.
//!
//! A call site holds only the innermost few return addresses, so the stacks have no common root. The
//! graph therefore hangs from the top, and merges them from the function that allocated.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use inferno::flamegraph::color::{BackgroundColor, BasicPalette, Color, Palette, StrokeColor};
use inferno::flamegraph::{self, Direction, Options, TextTruncateDirection};

use crate::folded::Stack;

const WIDTH: usize = 1200;
/// The width of a character of a monospaced font, as a share of its height, with some to spare.
const FONT_WIDTH: f64 = 0.63;
const WHITE: Color = Color { r: 255, g: 255, b: 255 };

/// The text of an SVG file.
pub fn draw(stacks: &[Stack]) -> Result<Vec<u8>> {
    let bytes: u64 = stacks.iter().map(|stack| stack.bytes).sum();
    ensure!(bytes != 0, "there is nothing to draw: the last list in the log is empty");

    let mut options = Options::default();
    options.title = format!("{bytes} live bytes, by call site");
    options.subtitle = Some("Each function has its callers below it".into());
    options.count_name = "bytes".into();
    options.direction = Direction::Inverted;
    options.text_truncate_direction = TextTruncateDirection::Right;
    options.font_width = FONT_WIDTH;
    options.frame_height = 20;
    options.colors = Palette::Basic(BasicPalette::Aqua);
    options.bgcolors = Some(BackgroundColor::Flat(WHITE));
    options.stroke_color = StrokeColor::Color(WHITE);
    // With these, one list always gives one picture, also in a viewer that runs no script.
    options.deterministic = true;
    options.image_width = Some(WIDTH);

    let mut units = HashMap::new();
    stacks.iter().for_each(|stack| *units.entry(&stack.unit).or_default() += stack.bytes);
    let lines: Vec<_> = stacks.iter().map(|stack| line(stack, units[&stack.unit])).collect();
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
    Ok(svg)
}

/// The boxes of one stack from the top down. Its unit has `total` bytes in all stacks.
fn line(stack: &Stack, total: u64) -> String {
    let mut boxes = vec![format!("{total} bytes in {}", stack.unit)];
    // The quotes also keep `inferno` from reading the end of a name, such as `_[k]`, as a remark.
    let owner = stack.owner.iter().map(|(kind, name)| format!("{kind} \"{name}\""));
    // A name is one word in the log, but its spaces do no harm here.
    boxes.extend(owner.map(|text| text.replace("\\u{20}", " ")));
    boxes.extend(stack.functions.iter().rev().cloned());
    // `inferno` escapes markup, but XML has no way to hold these characters.
    let is_forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    format!("{} {}", boxes.join(";").replace(is_forbidden, "\u{fffd}"), stack.bytes)
}

#[cfg(test)]
mod tests {
    use super::{Stack, draw};

    fn svg(line: &str) -> anyhow::Result<String> {
        let (_, stack) = Stack::parse(line, |_| vec!["<[u8; 4] as Fill>::fill".into()]).unwrap();
        Ok(String::from_utf8(draw(&[stack])?)?)
    }

    #[test]
    fn a_name_stays_text() {
        let svg = svg("kheap;blocks;0x1;cache:</text><script>a\\u{20}&b\u{1}]]>_[k] 7").unwrap();
        let name = "cache &quot;&lt;/text&gt;&lt;script&gt;a &amp;b\u{fffd}]]&gt;_[k]&quot;";
        assert!(svg.contains(&format!("<title>{name} (7 bytes")), "{svg}");
        assert!(svg.contains("<title>&lt;[u8, 4] as Fill&gt;::fill (7 bytes"));
        assert!(!svg.contains("<script>a") && !svg.contains('\u{1}'));
    }

    #[test]
    fn no_bytes_are_no_picture() {
        assert!(svg("kheap;blocks 0").unwrap_err().to_string().contains("nothing to draw"));
    }
}
