//! Errors and warnings about a config file, in a form that is safe to print and to log.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::text::{printable, printable_lines};

/// A longer run of hex digits is taken for a key. An id in a path is shorter, and a key that was cut short is longer.
const KEY_LIKE: usize = 40;

/// An error or a warning about one line of a config file. It is displayed as a single line, as logs need it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Remark {
    pub file: PathBuf,
    pub line: usize,
    pub message: String,
    pub(crate) excerpt: Option<Excerpt>,
}

impl Remark {
    /// For an error in the TOML syntax: its line, with a mark under the place where the parser stopped.
    pub fn snippet(&self) -> Option<String> {
        let Excerpt { text, marked } = self.excerpt.as_ref()?;
        let mark = AnnotationKind::Primary.span(marked.clone());
        let snippet = Snippet::source(text).line_start(self.line).annotation(mark);
        Some(Renderer::plain().render(&[Group::with_level(Level::ERROR).element(snippet)]))
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file.display(), self.line, printable(&self.message))
    }
}

/// One line of a file, without keys and control characters, and the range of its bytes that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Excerpt {
    text: String,
    marked: Range<usize>,
}

impl Excerpt {
    /// The part of `marked` that lies beyond the end of `line` is left out.
    pub(super) fn new(line: &str, marked: Range<usize>) -> Self {
        // The mask is as long as the key, so that `marked` stays in its place.
        let line = replace_keys(line, |len| "*".repeat(len));
        let place = |at| printable_lines(line.get(..at).unwrap_or(&line)).len();
        Self { text: printable_lines(&line), marked: place(marked.start)..place(marked.end) }
    }
}

/// Messages quote the file, and get logged. A key that was pasted in the wrong place must stay out of them.
pub fn concealed(message: &str) -> String {
    replace_keys(message, |_| "<key>".into())
}

/// `mask` is given the length of each key in `text`, and returns what to show in its place.
fn replace_keys(text: &str, mask: fn(usize) -> String) -> String {
    let replace = |piece: &str| {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        let digits = piece.len() - rest.len();
        if digits > KEY_LIKE { mask(digits) + rest } else { piece.into() }
    };
    text.split_inclusive(|c: char| !c.is_ascii_hexdigit()).map(replace).collect()
}
