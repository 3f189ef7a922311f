//! `farbus man`

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Context as _;
use clap::{Command, CommandFactory as _};
use clap_mangen::Man;
use clap_mangen::roff::{Inline, Roff, bold, roman};

/// The config's man page is made from this, so the two cannot disagree.
const CONFIGURATION: &str = include_str!("../../docs/configuration.md");
const SOURCE: &str = concat!("farbus ", env!("CARGO_PKG_VERSION"));
/// roff needs the quotes to see an empty field. A date would make builds differ.
const NO_DATE: &str = "\"\"";

/// Write the man pages into a folder
///
/// They are farbus.1, one page for each subcommand, and farbus.toml.5 for the config file.
#[derive(clap::Args)]
pub struct Args {
    /// Made if it does not exist
    dir: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let mut farbus = super::Cli::command().disable_help_subcommand(true);
        farbus.build();
        fs::create_dir_all(&self.dir)
            .and_then(|()| command_pages(&farbus, &self.dir))
            .and_then(|()| fs::write(self.dir.join("farbus.toml.5"), config_page(CONFIGURATION)))
            .with_context(|| format!("cannot write to {}", self.dir.display()))
    }
}

fn command_pages(command: &Command, dir: &Path) -> io::Result<()> {
    Man::new(command.clone()).date(NO_DATE).source(SOURCE).generate_to(dir)?;
    command.get_subcommands().filter(|inner| !inner.is_hide_set()).try_for_each(|inner| command_pages(inner, dir))
}

/// Knows the Markdown that the page uses: headings, paragraphs, bullets, examples and tables.
fn config_page(markdown: &str) -> String {
    let mut page = Roff::new();
    page.control("TH", ["farbus.toml", "5", NO_DATE, SOURCE]);
    page.control("SH", ["NAME"]).text([roman("farbus.toml - the config file of a farbus node")]);
    let mut lines = markdown.lines().peekable();
    while let Some(line) = lines.next() {
        match line.split_once(' ').unwrap_or((line, "")) {
            ("", "") => &mut page,
            ("#", _) => page.control("SH", ["DESCRIPTION"]),
            ("##", title) => page.control("SH", [title.replace('`', "").as_str()]),
            ("###", title) => page.control("SS", [title.replace('`', "").as_str()]),
            ("-", item) => page.control("IP", ["\\(bu", "2"]).text(inline(item)),
            ("|", _) => {
                let rows = std::iter::from_fn(|| lines.next_if(|line| line.starts_with('|')));
                table(&mut page, line, rows.skip(1))
            }
            (fence, _) if fence.starts_with("```") => {
                example(&mut page, lines.by_ref().take_while(|line| *line != "```"))
            }
            _ => page.control("PP", []).text(inline(line)),
        };
    }
    page.control("SH", ["SEE ALSO"]).text([roman("farbus(1), farbus-check(1), farbus-init(1), farbus-keygen(1)")]);
    page.render()
}

/// A terminal is too narrow for columns, so each row becomes a paragraph under its first cell.
fn table<'a, 'b>(page: &'a mut Roff, header: &'b str, rows: impl Iterator<Item = &'b str>) -> &'a mut Roff {
    let cells = |row: &'b str| row.trim_matches('|').split('|').map(str::trim).collect::<Vec<_>>();
    let titles = cells(header);
    for row in rows {
        if let [term, details @ .., meaning] = &cells(row)[..] {
            page.control("TP", []).text(inline(term)).text(inline(meaning));
            for (title, detail) in titles.iter().skip(1).zip(details).filter(|(_, detail)| !detail.is_empty()) {
                page.control("br", []).text(inline(&format!("{title}: {detail}")));
            }
        }
    }
    page
}

fn example<'a, 'b>(page: &'a mut Roff, lines: impl Iterator<Item = &'b str>) -> &'a mut Roff {
    page.control("PP", []).control("RS", ["4"]).control("nf", []);
    for line in lines {
        page.text([roman(line)]);
    }
    page.control("fi", []).control("RE", [])
}

/// Code is bold, and a link `[text](target)` becomes `text (target)`.
fn inline(text: &str) -> Vec<Inline> {
    let prose = |part: &str| roman(part.replace("](", " (").replace('[', ""));
    text.split('`').enumerate().map(|(index, part)| if index % 2 == 1 { bold(part) } else { prose(part) }).collect()
}
