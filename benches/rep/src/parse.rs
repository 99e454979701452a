//! Parses lines into calls, following each of the file's ids so that every call comes out valid.

use std::collections::HashMap;

use crate::{Call, Error, MAX_BLOCK_BYTES, MAX_CALLS, Problem, Trace, text};

const MAX_HEADER_LINES: usize = 4;
/// How much of a bad line an error quotes.
const QUOTED_CHARS: usize = 40;

pub fn parse(text: &str) -> Result<Trace, Error> {
    let mut lines = text::lines(text)
        .map(str::trim)
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
        .peekable();
    for _ in 0..MAX_HEADER_LINES {
        lines.next_if(|(line, _)| line.parse().is_ok_and(f64::is_finite));
    }
    let mut recorder = Recorder::default();
    for (count, (line, number)) in lines.enumerate() {
        let outcome = match count {
            MAX_CALLS => Err(Problem::TooManyCalls),
            _ => recorder.line(line),
        };
        outcome.map_err(|problem| Error::Line {
            number,
            text: line.chars().take(QUOTED_CHARS).collect(),
            problem,
        })?;
    }
    recorder.finish()
}

#[derive(Clone, Copy)]
struct Block {
    size: usize,
    /// The index of the call that allocated it.
    born: usize,
}

#[derive(Default)]
struct Recorder {
    calls: Vec<Call>,
    /// The dense id behind each live id of the file; `None` is the null that `r ID 0` leaves.
    names: HashMap<u64, Option<usize>>,
    blocks: Vec<Option<Block>>,
    spare_ids: Vec<usize>,
    last_size: Option<usize>,
    live_bytes: u64,
    peak_bytes: u64,
}

impl Recorder {
    fn line(&mut self, line: &str) -> Result<(), Problem> {
        let mut words = line.split_whitespace();
        match std::array::from_fn(|_| words.next()) {
            [Some("f"), Some("-1"), None, None] => {}
            [Some("f"), Some(name), None, None] => {
                if let Some(id) = self.names.remove(&parse_id(name)?).ok_or(Problem::NotLive)? {
                    self.free(id);
                }
            }
            [Some("a"), Some(name), size, None] => {
                let (name, size) = (parse_id(name)?, self.size(size)?);
                self.alloc(name, size.max(1));
            }
            [Some("r"), Some(name), size @ Some(_), None] => {
                let (name, size) = (parse_id(name)?, self.size(size)?);
                match (self.names.insert(name, None).flatten(), size) {
                    (None, 0) => {}
                    (None, _) => self.alloc(name, size),
                    (Some(id), 0) => self.free(id),
                    (Some(id), _) => self.realloc(name, id, size),
                }
            }
            _ => return Err(Problem::NotACall),
        }
        self.peak_bytes = self.peak_bytes.max(self.live_bytes);
        Ok(())
    }

    fn size(&mut self, word: Option<&str>) -> Result<usize, Problem> {
        if let Some(word) = word {
            let size = word.parse().ok().filter(|&size| size <= MAX_BLOCK_BYTES);
            self.last_size = Some(size.ok_or(Problem::BadSize)?);
        }
        self.last_size.ok_or(Problem::NoSize)
    }

    fn alloc(&mut self, name: u64, size: usize) {
        let id = self.spare_ids.pop().unwrap_or_else(|| {
            self.blocks.push(None);
            self.blocks.len() - 1
        });
        self.blocks[id] = Some(Block { size, born: self.calls.len() });
        self.names.insert(name, Some(id));
        self.live_bytes += size as u64;
        self.calls.push(Call::Alloc { id, size });
    }

    fn realloc(&mut self, name: u64, id: usize, size: usize) {
        let block = self.blocks[id].as_mut().expect("a named block is live");
        let old_size = std::mem::replace(&mut block.size, size);
        self.names.insert(name, Some(id));
        self.live_bytes = self.live_bytes - old_size as u64 + size as u64;
        self.calls.push(Call::Realloc { id, old_size, size });
    }

    fn free(&mut self, id: usize) {
        let Block { size, .. } = self.blocks[id].take().expect("a named block is live");
        self.spare_ids.push(id);
        self.live_bytes -= size as u64;
        self.calls.push(Call::Free { id, size });
    }

    fn finish(self) -> Result<Trace, Error> {
        if self.calls.is_empty() {
            return Err(Error::Empty);
        }
        let slots = self.blocks.iter().enumerate();
        let mut live: Vec<_> = slots.filter_map(|(id, &block)| Some((id, block?))).collect();
        live.sort_unstable_by_key(|(_, block)| block.born);
        Ok(Trace {
            calls: self.calls,
            leftovers: live
                .iter()
                .map(|&(id, Block { size, .. })| Call::Free { id, size })
                .collect(),
            ids: self.blocks.len(),
            peak_bytes: self.peak_bytes,
        })
    }
}

fn parse_id(word: &str) -> Result<u64, Problem> {
    word.parse().map_err(|_| Problem::BadId)
}
