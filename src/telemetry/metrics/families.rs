//! Joins pages from several recorders. Prometheus wants all series of one name together, under one head.

use foldhash::HashMap;

/// The series by the `# HELP` and `# TYPE` lines that they stand under.
#[derive(Default)]
pub struct Families(HashMap<String, String>);

impl Families {
    /// A line end in a label or a help text is escaped, so each line is a head's, a series, or empty.
    pub fn add(&mut self, page: &str) {
        for family in page.split("\n\n") {
            let lines = family.split_inclusive('\n');
            let (head, series) = family.split_at(lines.take_while(|line| line.starts_with('#')).map(str::len).sum());
            if !series.is_empty() {
                self.0.entry(head.into()).or_default().extend([series.trim_end_matches('\n'), "\n"]);
            }
        }
    }

    pub fn into_page(self) -> String {
        let len = self.0.iter().map(|(head, series)| head.len() + series.len() + 1).sum();
        self.0.into_iter().fold(String::with_capacity(len), |page, (head, series)| {
            super::give_way();
            page + &head + &series + "\n"
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn series_of_one_name_come_together_under_one_head() {
        let mut families = Families::default();
        families.add("# HELP a A.\n# TYPE a gauge\na{peer=\"#1\"} 1\n\n# HELP b B.\n# TYPE b counter\nb 2\n\n");
        families.add("# HELP a A.\n# TYPE a gauge\na{peer=\"2\"} 3\n");
        let page = families.into_page();
        let mut blocks: Vec<_> = page.split_terminator("\n\n").collect();
        blocks.sort_unstable();
        assert_eq!(
            blocks,
            ["# HELP a A.\n# TYPE a gauge\na{peer=\"#1\"} 1\na{peer=\"2\"} 3", "# HELP b B.\n# TYPE b counter\nb 2"]
        );
    }
}
