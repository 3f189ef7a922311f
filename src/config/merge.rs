//! Applies what has changed in one text of a config to another.
//!
//! A change is a set of keys. Ports and links match by name, and peers by id. A list or `renumber` is one value.

use toml_edit::{ArrayOfTables, Decor, DocumentMut, Item, Table, TableLike};

use super::edit::{id_in, text_in};
use super::enrol::numbering;

const SINGLE: [&str; 2] = ["node", "metrics"];
const LISTED: [&str; 3] = ["port", "link", "peer"];
/// A place with this many parts is a table like `port.pcd`, and one with more lies within a line.
const TABLE_DEPTH: usize = 2;

pub struct Merged {
    pub text: String,
    /// The settings, like `port.pcd.baud`, that both texts had changed in different ways.
    pub replaced: Vec<String>,
}

/// `onto` with every setting and comment in which `changed` differs from `base`. `None` if one of them is no config.
pub fn merge(base: &str, changed: &str, onto: &str) -> Option<Merged> {
    let [base, changed, mut onto] = [Keyed::parse(base)?, Keyed::parse(changed)?, Keyed::parse(onto)?];
    let mut replaced = Vec::new();
    apply(&base.root, &changed.root, &mut onto.root, &[], &mut replaced);
    if base.closing != changed.closing {
        onto.closing = changed.closing.clone();
    }
    let mut document = DocumentMut::new();
    for (key, item) in onto.root {
        let item = match item {
            Item::Table(tables) if LISTED.contains(&key.as_str()) => {
                Item::ArrayOfTables(in_order(tables, base.order(&key), changed.order(&key)))
            }
            Item::Table(table) if table.is_empty() && SINGLE.contains(&key.as_str()) => continue,
            other => other,
        };
        document.insert(&key, item);
    }
    document.set_trailing(onto.closing);
    Some(Merged { text: document.to_string(), replaced })
}

/// Whether the two differ only in their comments and their layout.
pub fn has_same_settings(a: &str, b: &str) -> bool {
    let settings =
        |text| Keyed::parse(text).map(|it| (LISTED.map(|key| it.order(key)), meaning(&Item::Table(it.root))));
    settings(a).is_some_and(|a| Some(a) == settings(b))
}

/// A config in which `port`, `link` and `peer` are tables of tables, each under its name or id.
struct Keyed {
    root: Table,
    /// The comments at the end of the file.
    closing: String,
}

impl Keyed {
    fn parse(text: &str) -> Option<Self> {
        let mut document: DocumentMut = text.parse().ok()?;
        let mut root = Table::new();
        for key in SINGLE {
            root.insert(key, Item::Table(document.remove(key).map_or(Some(Table::new()), plain)?));
        }
        for key in LISTED {
            let tables = document.remove(key).filter(|item| item.as_array().is_none_or(|list| !list.is_empty()));
            let mut keyed = Table::new();
            for table in tables.map_or(Ok(ArrayOfTables::new()), Item::into_array_of_tables).ok()? {
                let identity = match key {
                    "peer" => id_in(&table, "id")?.to_string(),
                    _ => text_in(&table, "name")?.trim().to_owned(),
                };
                if keyed.insert(&identity, Item::Table(plain(Item::Table(table))?)).is_some() {
                    return None;
                }
            }
            root.insert(key, Item::Table(keyed));
        }
        let closing = document.trailing().as_str().unwrap_or_default().to_owned();
        root.extend(document.into_table());
        Some(Self { root, closing })
    }

    fn order(&self, key: &str) -> Vec<String> {
        self.root[key].as_table().into_iter().flat_map(Table::iter).map(|(identity, _)| identity.to_owned()).collect()
    }
}

/// A table that is written under a heading wherever it is put, with each of its values on one line.
fn plain(item: Item) -> Option<Table> {
    let mut table = item.into_table().ok()?;
    table.iter_mut().for_each(|(_, item)| item.make_value());
    table.set_position(None);
    table.set_dotted(false);
    table.set_implicit(false);
    Some(table)
}

/// The order of ports decides which takes the unlisted stations, so a change of it is applied too.
fn in_order(tables: Table, base: Vec<String>, changed: Vec<String>) -> ArrayOfTables {
    let mut tables: Vec<_> = tables.into_iter().collect();
    if !changed.starts_with(&base.into_iter().filter(|it| changed.contains(it)).collect::<Vec<_>>()) {
        tables.sort_by_cached_key(|(identity, _)| changed.iter().position(|it| it == identity).unwrap_or(usize::MAX));
    }
    tables.into_iter().filter_map(|(_, item)| item.into_table().ok()).collect()
}

fn apply(
    base: &dyn TableLike,
    changed: &dyn TableLike,
    onto: &mut dyn TableLike,
    place: &[&str],
    replaced: &mut Vec<String>,
) {
    for (key, old) in base.iter().filter(|(key, _)| !changed.contains_key(key)) {
        if onto.remove(key).is_some_and(|other| meaning(&other) != meaning(old)) {
            replaced.push([place, &[key]].concat().join("."));
        }
    }
    let empty = Item::Table(Table::new());
    for (key, new) in changed.iter() {
        let (old, inner) = (base.get(key), [place, &[key]].concat());
        let is_one_value = place.len() >= TABLE_DEPTH && key == numbering::PORT_KEY;
        let tables = old.unwrap_or(&empty).as_table_like().zip(new.as_table_like()).filter(|_| !is_one_value);
        match (tables, onto.get_mut(key)) {
            (Some((old, new)), Some(other)) if other.is_table_like() => {
                other.as_table_like_mut().into_iter().for_each(|other| apply(old, new, other, &inner, replaced));
            }
            _ if old.map(meaning) == Some(meaning(new)) => {}
            (_, Some(other)) => {
                if ![old, Some(new)].into_iter().flatten().any(|known| meaning(known) == meaning(other)) {
                    replaced.push(inner.join("."));
                }
                *other = new.clone();
            }
            (_, None) => {
                replaced.extend(old.map(|_| inner.join(".")));
                onto.insert(key, new.clone());
            }
        }
        if place.len() <= TABLE_DEPTH && comments(base, key) != comments(changed, key) {
            set_comments(onto, key, comments(changed, key));
        }
    }
}

fn meaning(item: &Item) -> Option<toml::Value> {
    item.clone().into_value().ok()?.decorated("", "").to_string().parse().ok()
}

/// What stands around a key, and around its value or heading.
fn comments(table: &dyn TableLike, key: &str) -> Option<(Decor, Decor)> {
    let (key, item) = table.get_key_value(key)?;
    let of_item = item.as_table().map(Table::decor).or_else(|| Some(item.as_value()?.decor()))?;
    Some((key.leaf_decor().clone(), of_item.clone()))
}

fn set_comments(table: &mut dyn TableLike, key: &str, comments: Option<(Decor, Decor)>) {
    let Some(((mut key, item), (of_key, of_item))) = table.get_key_value_mut(key).zip(comments) else { return };
    *key.leaf_decor_mut() = of_key;
    match item {
        Item::Table(table) => *table.decor_mut() = of_item,
        Item::Value(value) => *value.decor_mut() = of_item,
        Item::None | Item::ArrayOfTables(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PROFILES;

    const BASE: &str = "# A site.\n[node]\nid = 2\n\n[[port]]\nname = 'a'\nbaud = 9600 # label\nrenumber = { 11 = 1 }\n\n\
        [[peer]]\nid = 1\nstations = { sbus = [1] }\n";

    fn edited(text: &str, edits: &[(&str, &str)]) -> String {
        edits.iter().fold(text.to_owned(), |text, (old, new)| {
            assert!(text.contains(old), "{old}");
            text.replacen(old, new, 1)
        })
    }

    #[test]
    fn changes_to_different_keys_tables_and_comments_are_all_kept() {
        let pushed = [
            ("9600", "19200"),
            ("[[peer]]", "# pushed\n[[port]]\nname = 'b'\n\n[[peer]]"),
            ("[1] }", "[1], dcn = [0] }"),
        ];
        let at_site =
            [("# A site.", "# Serviced."), ("# label", "# new label\nguard = '5ms'"), ("sbus = [1]", "sbus = [1, 3]")];
        let merged = merge(BASE, &edited(BASE, &at_site), &edited(BASE, &pushed)).unwrap();
        let expected = edited(&edited(BASE, &pushed), &at_site);
        assert!(has_same_settings(&merged.text, &expected) && merged.replaced.is_empty(), "{}", merged.text);
        assert!(
            ["# Serviced.", "19200 # new label", "# pushed"].iter().all(|it| merged.text.contains(it)),
            "{}",
            merged.text
        );
    }

    #[test]
    fn where_both_have_changed_a_setting_the_change_wins_and_is_named() {
        let without_port = "[[port]]\nname = 'a'\nbaud = 9600 # label\nrenumber = { 11 = 1 }\n";
        for (pushed, at_site, place) in [
            (("9600", "19200"), ("9600", "4800"), "port.a.baud"),
            (("9600", "19200"), ("baud = 9600", ""), "port.a.baud"),
            (("11 = 1", "11 = 1, 12 = 2"), ("11 = 1", "21 = 1"), "port.a.renumber"),
            (("9600", "19200"), (without_port, ""), "port.a"),
            ((without_port, ""), ("9600", "4800"), "port.a"),
        ] {
            let changed = edited(BASE, &[at_site]);
            let merged = merge(BASE, &changed, &edited(BASE, &[pushed])).unwrap();
            assert!(has_same_settings(&merged.text, &changed), "{}", merged.text);
            assert_eq!(merged.replaced, [place]);
        }
    }

    #[test]
    fn another_way_to_write_the_same_settings_changes_nothing() {
        let rewritten = "node.id = 0x2\npeer = [{ id = 1, stations.sbus = [ 1, ] }]\n[[port]]\nbaud = 9_600\nname = \"a\"\n\
            [port.renumber]\n11 = 1\n";
        let pushed = edited(BASE, &[("9600", "19200"), ("11 = 1", "12 = 1"), ("[1]", "[2]")]);
        let merged = merge(BASE, rewritten, &pushed).unwrap();
        assert!(has_same_settings(BASE, rewritten) && has_same_settings(&merged.text, &pushed), "{}", merged.text);
    }

    #[test]
    fn a_new_order_of_ports_is_a_change() {
        let ports = |names: &str| names.chars().map(|name| format!("[[port]]\nname = '{name}'\n")).collect::<String>();
        for (changed, onto, merged) in [("ba", "abc", "bac"), ("abd", "cba", "cbad"), ("dab", "abc", "dabc")] {
            assert!(has_same_settings(
                &merge(&ports("ab"), &ports(changed), &ports(onto)).unwrap().text,
                &ports(merged)
            ));
        }
        assert!(merge(&ports("ab"), &ports("aa"), &ports("ab")).is_none());
    }

    #[test]
    fn any_profile_becomes_any_other() {
        for pair in PROFILES.windows(2) {
            let (base, other) = (pair[0].text, pair[1].text);
            assert!(has_same_settings(&merge(base, other, base).unwrap().text, other), "{}", pair[1].name);
            assert!(has_same_settings(&merge(base, base, other).unwrap().text, other), "{}", pair[1].name);
        }
    }
}
