//! Advice for the slips that people make in a config file.
//!
//! The TOML parser decides that a line is wrong, and says why in its own terms. A hint adds what to write instead.

use toml::de::DeTable;
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// Values that are meant as `true` and as `false`.
const YES: [&str; 5] = ["true", "yes", "on", "y", "ja"];
const NO: [&str; 5] = ["false", "no", "off", "n", "nein"];
/// The keys whose "off" is a word in quotes.
const TURNED_OFF_BY_WORD: [&str; 4] = ["listen", "peer_health", "reopen_after", "cache"];
/// The keys whose value is a list.
const LISTS: [&str; 2] = ["stations", "allow"];
/// The tables that a file may have several of.
const REPEATED: [&str; 3] = ["port", "link", "peer"];

/// The table in which `key` most likely belongs, when it is found in one that has no such key.
pub fn home_of(key: &str) -> Option<&'static str> {
    Some(match key {
        "id" | "link" | "address" | "via" | "backup" | "stations" => "[[peer]]",
        "protocol" | "master_timeout" | "master_sends" | "timeout" => "[[port]]",
        "type" | "insecure" => "[[link]]",
        "state_dir" => "[node]",
        "peer_health" => "[metrics]",
        _ => return None,
    })
}

/// The name that farbus has for a setting which other programs call `key`.
pub fn own_name_of(key: &str) -> Option<&'static str> {
    Some(match key.replace(['_', '-'], "").as_str() {
        "baudrate" | "bitrate" | "speed" => "baud",
        "retries" | "retry" => "repeats",
        "ip" | "host" | "hostname" | "remote" => "address",
        "key" | "psk" | "password" => "key_file",
        "slave" | "slaves" | "slaveid" | "units" | "unitid" => "stations",
        "tty" | "serial" | "com" | "comport" => "device",
        "site" | "sites" => "peer",
        _ => return None,
    })
}

/// The hint for the line that `rest` begins with. `before` is the text above it, and `complaint` the parser's message.
pub fn of_syntax_error(before: &str, rest: &str, complaint: &str) -> Option<String> {
    let line = without_comment(rest.lines().next()?);
    if let Some(hint) = of_characters(line) {
        return Some(hint.into());
    }
    if let Some(open) = unclosed_list(before) {
        return Some(match line.split_once('=') {
            None if !is_header(line) && !line.is_empty() => of_items(line.trim_end_matches([',', ']']))
                .map_or_else(|| "put a comma after each item of the list".into(), |items| format!("write {items}")),
            _ => format!("the list of `{open}` above has no closing ]"),
        });
    }
    if line.starts_with('[') {
        return of_header(line, complaint);
    }
    if line.starts_with([';', '\'', '/', '*', '-']) || line.to_lowercase().starts_with("rem ") {
        return Some("a comment starts with #".into());
    }
    let Some((key, value)) = line.split_once('=') else { return Some(of_line_without_equals(line)) };
    let (key, value) = (key.trim(), value.trim());
    if key.contains(' ') && !key.contains(['"', '\'']) {
        return Some(format!("a key has no spaces; write {}", key.split_whitespace().collect::<Vec<_>>().join("_")));
    }
    if complaint.contains("duplicate key") {
        return Some(of_duplicate(before, rest, key));
    }
    of_value(key, value, complaint)
}

fn of_characters(line: &str) -> Option<&'static str> {
    Some(match line {
        _ if line.starts_with("```") => "this line is from a document, and no part of the config; remove it",
        _ if line.contains(['“', '”', '„', '‘', '’', '«', '»', '`', '´']) => "use straight quotes (\")",
        _ if line.contains('\u{A0}') => "the line has a no-break space, so retype its spaces",
        _ if line.contains(['\u{200B}', '\u{FEFF}', '\u{AD}']) => "the line has an invisible character, so retype it",
        _ => return None,
    })
}

fn of_header(line: &str, complaint: &str) -> Option<String> {
    let name: String = line.trim_start_matches(['[', ' ']).chars().take_while(char::is_ascii_alphabetic).collect();
    let name = name.to_lowercase();
    Some(match (REPEATED.contains(&&*name), complaint.contains("duplicate key")) {
        _ if name.is_empty() => return None,
        (true, true) => format!("write every one as [[{name}]], with two pairs of brackets"),
        (true, false) => format!("write [[{name}]], alone on its line"),
        (false, true) => format!("there is only one [{name}]; move these keys to the one above"),
        (false, false) => format!("write [{name}], alone on its line"),
    })
}

fn of_line_without_equals(line: &str) -> String {
    let is_key = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_lowercase() || "_485".contains(c));
    match line.split_once([':', ' ', '\t']).map(|(key, value)| (key, value.trim_start_matches([':', ' ']))) {
        Some((key, value)) if is_key(key) && (line.contains(':') || !value.contains(' ')) => {
            format!("a setting has an equals sign, like {key} = {value}")
        }
        _ => "a setting is written key = value, and a comment starts with #".into(),
    }
}

/// A second `id` or `name` in one table is usually the start of the next, whose header is missing.
/// The keys after it show which table that is.
fn of_duplicate(before: &str, rest: &str, key: &str) -> String {
    let lines = rest.lines().map(without_comment).take_while(|line| !is_header(line));
    let home = lines.filter_map(|line| home_of(line.split_once('=')?.0.trim())).next();
    let header = before.lines().rev().map(without_comment).find(|line| is_header(line));
    match home.or(header).filter(|table| table.starts_with("[[") && ["id", "name"].contains(&key)) {
        Some(table) => format!("if another table starts here, put a line {table} above its first key"),
        None => format!("this table has `{key}` already; keep one of the two"),
    }
}

fn of_value(key: &str, value: &str, complaint: &str) -> Option<String> {
    let write = |value: &str| Some(format!("write {key} = {value}"));
    let lower = value.to_lowercase();
    let tokens: Vec<_> = Source::new(value).lex().collect();
    let has_word = |start: &str| {
        tokens
            .iter()
            .skip(1)
            .any(|token| token.kind() == TokenKind::Atom && value[token.span().start()..].starts_with(start))
    };
    match value.chars().next() {
        None => Some("the value is missing; give one, or remove the line".into()),
        Some('=') => Some("write one equals sign".into()),
        Some('"') if value.contains('\\') => {
            Some("a backslash starts an escape; paths here have forward slashes, like \"/dev/ttyUSB0\"".into())
        }
        _ if complaint.starts_with("missing opening quote") => Some("the opening quote is missing".into()),
        _ if complaint.starts_with("invalid literal string") || value.matches('"').count() % 2 == 1 => {
            Some("the closing quote is missing".into())
        }
        _ if has_word("//") || has_word("; ") && !value.starts_with('[') => Some("a comment starts with #".into()),
        _ if value.ends_with([';', ',']) && !value.starts_with('[') => write(value.trim_end_matches([';', ','])),
        Some('{') if value.contains('=') || !LISTS.contains(&key) => {
            Some(format!("write {key} = {{ name = value, ... }}, with text in quotes and lists in [ ]"))
        }
        _ if tokens.iter().any(|token| token.kind() == TokenKind::Equals) => {
            Some("each setting needs a line of its own".into())
        }
        Some('[') if !value.contains(']') => Some("the list has no closing ]".into()),
        Some(first) if LISTS.contains(&key) || first == '[' && !value.contains("]:") => {
            let inner = value.trim_matches(['[', ']', '(', ')', '{', '}']);
            write(&format!("[{}]", of_items(inner).unwrap_or_else(|| inner.into())))
        }
        Some('"' | '\'') => Some("all of the value goes between one pair of quotes".into()),
        _ if NO.contains(&&*lower) && TURNED_OFF_BY_WORD.contains(&key) => write("\"off\""),
        _ if YES.contains(&&*lower) => write("true"),
        _ if NO.contains(&&*lower) => write("false"),
        _ => match number(value) {
            Some(number) => write(&number.to_string()),
            None if key == "baud" => Some("write the speed as a plain number, like baud = 9600".into()),
            None if humantime::parse_duration(value).is_ok() => {
                Some(format!("durations go in quotes: {key} = \"{value}\""))
            }
            None => Some(format!("text goes in quotes: {key} = \"{value}\"")),
        },
    }
}

/// The items of `list` as they should be written, or `None` if they are right already.
fn of_items(list: &str) -> Option<String> {
    let joined = list.replace("..", "-").replace(" to ", "-").replace(" - ", "-");
    let items =
        joined.split([',', ';', ' ']).map(|item| item.trim_matches(['"', '\''])).filter(|item| !item.is_empty());
    let item = |item: &str| item.parse::<u32>().map_or_else(|_| format!("\"{item}\""), |number| number.to_string());
    Some(items.map(item).collect::<Vec<_>>().join(", ")).filter(|items| items != list)
}

/// Reads a whole number that has leading zeros, or its thousands set apart.
fn number(text: &str) -> Option<u64> {
    let mut groups = text.split([',', '.', ' ', '\'']);
    let first = groups.next()?;
    groups.try_fold(first.to_owned(), |digits, group| (group.len() == 3).then(|| digits + group))?.parse().ok()
}

fn is_header(line: &str) -> bool {
    line.starts_with('[') && line.trim_start_matches('[').starts_with(char::is_alphabetic)
}

/// The key of the list that is still open at the end of `text`.
fn unclosed_list(text: &str) -> Option<&str> {
    DeTable::parse(text).err().filter(|error| error.message().starts_with("unclosed array"))?;
    text.lines().rev().find_map(|line| Some(without_comment(line).split_once('=')?.0.trim()))
}

fn without_comment(line: &str) -> &str {
    let comment = Source::new(line).lex().find(|token| token.kind() == TokenKind::Comment);
    line[..comment.map_or(line.len(), |comment| comment.span().start())].trim()
}
