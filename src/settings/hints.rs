//! Guesses what was meant by a line that is not TOML.

/// Values that are meant as `true` and as `false`.
const YES: [&str; 5] = ["true", "yes", "on", "y", "ja"];
const NO: [&str; 5] = ["false", "no", "off", "n", "nein"];
/// The keys whose "off" is a word in quotes.
const TURNED_OFF_BY_WORD: [&str; 4] = ["listen", "peer_health", "reopen_after", "cache"];
const LISTS: [&str; 2] = ["stations", "allow"];
const REPEATED: [&str; 3] = ["port", "link", "peer"];

/// The table that `key` gives away, for a key that has strayed into another.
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

/// The key that other programs have this name for.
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

/// `rest` begins with the line that the parser has a `complaint` about, and `before` is all above it.
pub fn hint(before: &str, rest: &str, complaint: &str) -> Option<String> {
    let line = without_comment(rest.lines().next()?).trim();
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
    of_value(key, value)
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

/// A second `id` or `name` in one table is usually the start of the next, which the keys after it give away.
fn of_duplicate(before: &str, rest: &str, key: &str) -> String {
    let lines = rest.lines().map(|line| without_comment(line).trim()).take_while(|line| !is_header(line));
    let home = lines.filter_map(|line| home_of(line.split_once('=')?.0.trim())).next();
    let header = before.lines().rev().map(|line| without_comment(line).trim()).find(|line| is_header(line));
    match home.or(header).filter(|table| table.starts_with("[[") && ["id", "name"].contains(&key)) {
        Some(table) => format!("if another table starts here, put a line {table} above its first key"),
        None => format!("this table has `{key}` already; keep one of the two"),
    }
}

fn of_value(key: &str, value: &str) -> Option<String> {
    let write = |value: &str| Some(format!("write {key} = {value}"));
    let (lower, outside) = (value.to_lowercase(), outside_quotes(value));
    match value.chars().next() {
        None => Some("the value is missing; give one, or remove the line".into()),
        Some('=') => Some("write one equals sign".into()),
        _ if outside.is_none() => Some("the closing quote is missing".into()),
        _ if outside
            .as_ref()
            .is_some_and(|rest| rest.contains(" //") || rest.contains(" ; ") && !rest.starts_with('[')) =>
        {
            Some("a comment starts with #".into())
        }
        _ if value.ends_with([';', ',']) && !value.starts_with('[') => write(value.trim_end_matches([';', ','])),
        Some('{') if value.contains('=') || !LISTS.contains(&key) => {
            Some(format!("write {key} = {{ name = value, ... }}, with text in quotes and lists in [ ]"))
        }
        _ if outside.is_some_and(|rest| rest.contains('=')) => Some("each setting needs a line of its own".into()),
        Some('"') if value.contains('\\') => {
            Some("a backslash starts an escape; paths here have forward slashes, like \"/dev/ttyUSB0\"".into())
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

/// The items as they should be written, if that is not how they are.
fn of_items(list: &str) -> Option<String> {
    let joined = list.replace("..", "-").replace(" to ", "-").replace(" - ", "-");
    let items =
        joined.split([',', ';', ' ']).map(|item| item.trim_matches(['"', '\''])).filter(|item| !item.is_empty());
    let item = |item: &str| item.parse::<u32>().map_or_else(|_| format!("\"{item}\""), |number| number.to_string());
    Some(items.map(item).collect::<Vec<_>>().join(", ")).filter(|items| items != list)
}

/// A whole number with leading zeros, or with its thousands set apart.
fn number(text: &str) -> Option<u64> {
    let mut groups = text.split([',', '.', ' ', '\'']);
    let first = groups.next()?;
    groups.try_fold(first.to_owned(), |digits, group| (group.len() == 3).then(|| digits + group))?.parse().ok()
}

fn is_header(line: &str) -> bool {
    line.starts_with('[') && line.trim_start_matches('[').starts_with(char::is_alphabetic)
}

/// The key whose list is still open at the end of `text`.
fn unclosed_list(text: &str) -> Option<&str> {
    let lines = text.lines().rev().map(|line| without_comment(line).trim());
    let (key, value) = lines.take_while(|line| !line.contains(']')).find_map(|line| line.split_once('='))?;
    value.trim_start().starts_with('[').then(|| key.trim())
}

/// The characters of `line` with their places, and whether each is outside quotes.
fn scan(line: &str) -> impl Iterator<Item = (usize, char, bool)> {
    let mut quote = None;
    line.char_indices().scan(' ', move |last, (at, c)| {
        match quote {
            // An apostrophe in a word or a number opens nothing.
            None if c == '"' || c == '\'' && !last.is_alphanumeric() => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        *last = c;
        Some((at, c, quote.is_none()))
    })
}

fn without_comment(line: &str) -> &str {
    scan(line).find(|&(_, c, is_outside)| is_outside && c == '#').map_or(line, |(at, ..)| &line[..at])
}

/// `None` if a quote is left open.
fn outside_quotes(value: &str) -> Option<String> {
    let is_closed = scan(value).last().is_none_or(|(.., is_outside)| is_outside);
    is_closed.then(|| scan(value).filter(|&(.., is_outside)| is_outside).map(|(_, c, _)| c).collect())
}
