//! Every form of `.rep` file that is read, and every way one is refused.

use std::io::{self, Write};

use flate2::{Compression, write::GzEncoder};
use kheap_rep::Call::{Alloc, Free, Realloc};
use kheap_rep::{Error, MAX_CALLS, MAX_FILE_BYTES, Problem, Trace, bundled_path};

const PLAIN: &str = "1\n2\n4\n72\na 0 16\na 1 24\nr 0 48\nf 1\n";

fn read(bytes: impl AsRef<[u8]>) -> Trace {
    Trace::read(bytes.as_ref()).unwrap()
}

fn bad_line(bytes: impl AsRef<[u8]>) -> (usize, Problem) {
    match Trace::read(bytes.as_ref()) {
        Err(Error::Line { number, problem, .. }) => (number, problem),
        other => panic!("expected a bad line, got {other:?}"),
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_plain_file_gives_its_calls() {
    let trace = read(PLAIN);
    let calls = [
        Alloc { id: 0, size: 16 },
        Alloc { id: 1, size: 24 },
        Realloc { id: 0, old_size: 16, size: 48 },
        Free { id: 1, size: 24 },
    ];
    assert_eq!(trace.calls(), calls);
    assert_eq!(trace.leftovers(), [Free { id: 0, size: 48 }]);
    assert_eq!((trace.ids(), trace.peak_bytes()), (2, 72));
}

#[test]
fn other_spellings_give_the_same_trace() {
    let marked = format!("\u{feff}{PLAIN}");
    let forms: [Vec<u8>; _] = [
        gzip(PLAIN.as_bytes()),
        PLAIN.replace("1\n2\n4\n72\n", "999\n0\n").into(),
        PLAIN.replace("1\n2\n4\n72\n", "# no header\n").into(),
        PLAIN.replace('\n', "  \r\n\r\n").into(),
        PLAIN.replace('\n', "\r").into(),
        PLAIN.replace(' ', "\t").into(),
        PLAIN.trim_end().into(),
        PLAIN.replace("f 1", "f -1\nr 1 0\nf 1").into(),
        PLAIN.replace("a 1 24", "r 1 24").into(),
        PLAIN.replace(" 0 ", " 18446744073709551615 ").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
    ];
    for form in forms {
        assert_eq!(read(&form), read(PLAIN), "{}", form.escape_ascii());
    }
}

#[test]
fn a_missing_size_repeats_the_last_and_zero_is_one_byte() {
    let trace = read("a 0 8\nr 0 40\na 1\na 2 0");
    assert_eq!(trace.calls()[2..], [Alloc { id: 1, size: 40 }, Alloc { id: 2, size: 1 }]);
}

#[test]
fn ids_are_used_again_and_leftovers_come_oldest_first() {
    let trace = read("a 5 1\na 6 2\nf 5\na 5 3\na 6 4\nf 6");
    assert_eq!(trace.ids(), 3);
    assert_eq!(trace.leftovers(), [Free { id: 1, size: 2 }, Free { id: 0, size: 3 }]);
}

#[test]
fn a_bad_line_is_named_by_its_number() {
    assert_eq!(bad_line("1\r\n2\r\n\r\nx 0 8"), (4, Problem::NotACall));
    assert_eq!(bad_line("1\n2\n3\n4\n5"), (5, Problem::NotACall));
    assert_eq!(bad_line("a 0 8\n7"), (2, Problem::NotACall));
    assert_eq!(bad_line("a 0 8 8"), (1, Problem::NotACall));
    assert_eq!(bad_line("a 0 8\nr 0"), (2, Problem::NotACall));
    assert_eq!(bad_line("a -1 8"), (1, Problem::BadId));
    assert_eq!(bad_line("a 0 -8"), (1, Problem::BadSize));
    assert_eq!(bad_line("a 0 1073741825"), (1, Problem::BadSize));
    assert_eq!(bad_line(b"a 0 8\na 1 8\xff"), (2, Problem::BadSize));
    assert_eq!(bad_line("a 0"), (1, Problem::NoSize));
    assert_eq!(bad_line("a 0 8\nf 0\nf 0"), (3, Problem::NotLive));
}

#[test]
fn a_quoted_line_is_short_and_has_no_control_characters() {
    let line = "\x1b[2J".repeat(1000);
    let message = Trace::read(line.as_bytes()).unwrap_err().to_string();
    assert!(message.starts_with("line 1: ") && message.len() < 200 && !message.contains('\x1b'));
}

#[test]
fn empty_and_damaged_files_are_refused() {
    assert!(matches!(Trace::read("1\n2\nf -1\n".as_bytes()), Err(Error::Empty)));
    let packed = gzip(PLAIN.as_bytes());
    assert!(matches!(Trace::read(&packed[..packed.len() - 5]), Err(Error::Gzip(_))));
}

#[test]
fn input_past_the_limits_is_refused() {
    assert!(matches!(Trace::read(io::repeat(b'\n')), Err(Error::TooLarge)));
    let bomb = gzip(&vec![b'\n'; 1 << 20]).repeat((MAX_FILE_BYTES >> 20) + 1);
    assert!(matches!(Trace::read(&bomb[..]), Err(Error::TooLarge)));
    assert_eq!(bad_line("f -1\n".repeat(MAX_CALLS + 1)), (MAX_CALLS + 1, Problem::TooManyCalls));
}

#[test]
fn bundled_traces_match_their_headers() {
    for (name, calls, peak) in [
        ("linux-boot", 96_389, 13_497_937),
        ("linux-spawn", 59_345, 442_657),
        ("linux-tmpfs", 109_088, 2_514_576),
        ("sqlite", 112_238, 11_109_759),
        ("perl", 163_587, 864_986),
        ("frames-boot", 3_829, 22_126_592),
        ("frames-spawn", 25_639, 2_396_160),
        ("frames-tmpfs", 12_212, 13_791_232),
    ] {
        let trace = Trace::open(bundled_path(name)).unwrap();
        assert_eq!((trace.calls().len(), trace.peak_bytes()), (calls, peak), "{name}");
    }
}
