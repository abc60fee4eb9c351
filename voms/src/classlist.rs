//! Parses a class list: a CSV table with a column of user names, and optional columns of roles and
//! passwords.

use std::collections::BTreeSet;

use crate::{ErrorKind::Invalid, NewUser, Result, Role, password};

/// The most users in one list. They must all fit in one update of the VO state.
pub const MAX_USERS: usize = 4000;

/// The titles that the column of user names may have, in order of preference. The order matters: a
/// list with both `name` and `login` has people's full names in `name`.
const USER_HEADERS: [&str; 7] = ["user", "username", "login", "userid", "account", "name", "email"];
const ROLE_HEADERS: [&str; 2] = ["role", "roles"];
const PASSWORD_HEADERS: [&str; 1] = ["password"];

struct Row {
    line: u64,
    cells: Vec<String>,
}

struct Columns {
    user: usize,
    roles: Option<usize>,
    password: Option<usize>,
    count: usize,
}

/// Returns every user in `text`, or an error with one line for each invalid row.
///
/// Rows above the header, empty rows and unknown columns are ignored. The separator may be a comma,
/// semicolon, tab or vertical bar. The one that is used is the one that gives a header with the
/// most recognized columns, and then with the most columns.
pub fn parse(text: &str) -> Result<Vec<NewUser>> {
    let tables = [b'|', b'\t', b';', b','].map(|separator| parse_rows(text, separator));
    let headers = tables.iter().flat_map(|rows| {
        let candidates = rows.iter().enumerate().take(20).rev();
        candidates.filter_map(|(at, row)| Some((find_columns(row)?, &rows[at], &rows[at + 1..])))
    });
    let recognized =
        |c: &Columns| usize::from(c.roles.is_some()) + usize::from(c.password.is_some());
    let (columns, header, body) = headers
        .max_by_key(|(columns, ..)| (recognized(columns), columns.count))
        .ok_or_else(|| {
            Invalid.because(
                "no header row: add one with `user`, and optionally `roles` and `password`",
            )
        })?;
    let titles: Vec<_> = header.cells.iter().map(|cell| title(cell)).collect();
    let count_with_same_title =
        |at: usize| titles.iter().filter(|other| singular(other) == singular(&titles[at])).count();
    if let Some(at) = [Some(columns.user), columns.roles, columns.password]
        .into_iter()
        .flatten()
        .find(|at| count_with_same_title(*at) > 1)
    {
        return Err(
            Invalid.because(format!("line {}: two columns are named {}", header.line, titles[at]))
        );
    }

    let mut users = Vec::new();
    let mut problems = Vec::new();
    let non_empty = body.iter().filter(|row| row.cells.iter().any(|cell| !cell.is_empty()));
    // An export of several pages repeats the header on each.
    for row in non_empty.filter(|row| row.cells != header.cells) {
        match parse_user(row, &columns) {
            Ok(user) => users.push(user),
            Err(problem) => problems.push(format!("line {}: {problem}", row.line)),
        }
    }
    if !problems.is_empty() {
        return Err(Invalid.because(problems.join("\n")));
    }
    if users.is_empty() {
        return Err(Invalid.because("there are no users below the header"));
    }
    if users.len() > MAX_USERS {
        return Err(
            Invalid.because(format!("a list may have at most {MAX_USERS} users: split it up"))
        );
    }
    Ok(users)
}

fn parse_rows(text: &str, separator: u8) -> Vec<Row> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(separator);
    let records = builder.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
    let row = |record: csv::StringRecord| {
        // The CSV reader gives a record the position of any empty lines before it, so skip those.
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
        let skipped = text.bytes().skip(byte).take_while(|byte| *byte == b'\n').count();
        let cells = record.iter().map(|cell| cell.trim().into()).collect();
        Row { line: line + skipped as u64, cells }
    };
    records.map(row).collect()
}

/// Normalizes a header cell, so that `User name`, `user_name` and `USERNAME` are the same title.
fn title(cell: &str) -> String {
    cell.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

fn singular(title: &str) -> &str {
    title.trim_end_matches('s')
}

fn find_columns(row: &Row) -> Option<Columns> {
    // With the wrong separator `user;name` is a single cell, which must not be read as `username`.
    let titles: Vec<_> = row
        .cells
        .iter()
        .map(|cell| (!cell.contains([',', ';', '\t', '|'])).then(|| title(cell)))
        .collect();
    let find = |names: &[&str]| {
        names.iter().find_map(|name| titles.iter().position(|title| title.as_deref() == Some(name)))
    };
    Some(Columns {
        user: find(&USER_HEADERS)?,
        roles: find(&ROLE_HEADERS),
        password: find(&PASSWORD_HEADERS),
        count: row.cells.len(),
    })
}

fn parse_user(row: &Row, columns: &Columns) -> Result<NewUser> {
    if row.cells.iter().skip(columns.count).any(|cell| !cell.is_empty()) {
        return Err(Invalid.because(
            "the row has more cells than the header: quote any cell that contains the separator",
        ));
    }
    if row.cells.iter().any(|cell| cell.contains('\n')) && row.cells.len() < columns.count {
        return Err(Invalid.because("a quote is opened and never closed"));
    }
    let cell =
        |at: Option<usize>| at.and_then(|at| row.cells.get(at)).filter(|cell| !cell.is_empty());
    let name = cell(Some(columns.user)).ok_or_else(|| Invalid.because("the user name is empty"))?;
    let roles = cell(columns.roles).map(|cell| parse_roles(cell)).transpose()?.unwrap_or_default();
    let password = cell(columns.password).map(|text| text.clone().into());
    if let Some(password) = &password {
        password::check(password)?;
    }
    Ok(NewUser { name: name.parse()?, roles, password, line: Some(row.line) })
}

/// A space separates roles, but it also occurs in titles such as `Course Admin` and `Former teacher`.
/// No word of a title may become a role, so whatever could be one is refused.
fn parse_roles(cell: &str) -> Result<BTreeSet<Role>> {
    let mut roles = BTreeSet::new();
    for phrase in cell.split([',', ';', '|']).map(str::trim) {
        let words: Vec<Role> = phrase.split_whitespace().map(str::parse).collect::<Result<_>>()?;
        let names_admin = words.contains(&Role::admin());
        if words.len() > 1 && (names_admin || phrase.contains(char::is_uppercase)) {
            let joined = words.iter().map(Role::as_str).collect::<Vec<_>>().join("-");
            return Err(Invalid.because(format!(
                "{phrase:?} could be one role or several: write {joined}, or put ; between roles"
            )));
        }
        if names_admin && phrase != Role::admin().as_str() {
            return Err(Invalid.because(format!(
                "{phrase:?} would give control of the whole VO: write admin if you mean that, or \
                 name another role"
            )));
        }
        roles.extend(words);
    }
    Ok(roles)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Vec<String> {
        let show = |user: NewUser| {
            let roles: Vec<_> = user.roles.iter().map(Role::as_str).collect();
            format!(
                "{} {} {:?}",
                user.name,
                roles.join("+"),
                user.password.as_ref().map(|p| p.reveal())
            )
        };
        parse(text).unwrap().into_iter().map(show).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_users() {
        for text in [
            "user,roles,password\nann,student ta,p1\nbo,student,\n",
            "User Name;ROLES;Password\nAnn;\"student;ta\";p1\nbo;student\n",
            "Class of 2027,,\n,,\n\nuser,role,password\n\n ann ,\"student, ta\",p1\n,,\nbo,student,,\n",
            "sep=;\nName;Login;Password;Role\nAnn A;ann;p1;student,ta\nBo B;bo;;student",
            "password\tuser\troles\np1\tann\tstudent ta\npassword\tuser\troles\n\tbo\tstudent\n",
        ] {
            assert_eq!(read(text), ["ann student+ta Some(\"p1\")", "bo student None"], "{text}");
        }
    }

    #[test]
    fn every_bad_row_is_reported_by_its_line() {
        let error = parse("user,role\nann,student\n\nb b,student\n,student\ncy,a,b\n").unwrap_err();
        let lines: Vec<_> = error.message.lines().map(|line| &line[..7]).collect();
        assert_eq!(lines, ["line 4:", "line 5:", "line 6:"]);
    }

    #[test]
    fn a_list_that_could_be_misread_is_refused() {
        for (text, cause) in [
            ("ann,student\n", "no header row"),
            ("user,role,roles\nann,a,b\n", "two columns"),
            ("user,note,role\nann,\"open,student\nbo,x,student\n", "never closed"),
            ("user\n", "no users"),
        ] {
            assert!(parse(text).unwrap_err().message.contains(cause), "{text}");
        }
    }
}
