//! The parser and the printer, through the scripts in `cases/`. A case is a line of SQL; a following
//! line that starts with `=> ` gives what is expected of it.

use hothouse_core::{ErrorCode, Settings};

use crate::{
    Expr, Parameters, StatementKind, parse, parse_expression, parse_stored, parse_with_parameters,
    text_for_log,
};

fn cases(script: &str) -> Vec<(&str, Option<&str>)> {
    let mut cases: Vec<(&str, Option<&str>)> = Vec::new();
    for line in script.lines().filter(|line| !line.is_empty()) {
        match line.strip_prefix("=> ") {
            Some(expected) => cases.last_mut().unwrap().1 = Some(expected),
            None => cases.push((line, None)),
        }
    }
    cases
}

fn check(script: &str, actual: impl Fn(&str) -> String) {
    let wrong = cases(script).into_iter().filter_map(|(text, expected)| {
        let actual = actual(text);
        (actual != expected.unwrap_or(text)).then(|| format!("{text}\n=> {actual}\n"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "These cases gave something else:\n{wrong}");
}

fn error_code(text: &str) -> ErrorCode {
    parse(text.as_bytes(), &Settings::default()).unwrap_err().code()
}

#[test]
fn expressions_are_named_as_in_clickhouse_and_print_back() {
    check(include_str!("cases/names.txt"), |text| match parse_expression(text) {
        Ok(expr) => {
            assert_eq!(parse_expression(&expr.to_string()).as_ref(), Ok(&expr), "{text} printed as {expr}");
            expr.column_name()
        }
        Err(error) => format!("error {}", error.code().number()),
    });
}

#[test]
fn statements_print_in_one_form_that_parses_back() {
    check(include_str!("cases/statements.txt"), |text| match parse_stored(text) {
        Ok(statement) => {
            for printed in [format!("{statement}"), format!("{statement:#}")] {
                assert_eq!(parse_stored(&printed).as_ref(), Ok(&statement), "{text} printed as {printed}");
            }
            statement.to_string()
        }
        Err(error) => error.to_string(),
    });
}

#[test]
fn secrets_reach_neither_logs_nor_errors() {
    check(include_str!("cases/secrets.txt"), |text| {
        let parsed = parse(text.as_bytes(), &Settings::default());
        assert!(!parsed.as_ref().is_err_and(|error| error.message().contains("hunter2")), "{parsed:?}");
        text_for_log(text.as_bytes(), parsed.ok().as_ref())
    });
}

/// Cutting or dropping a token of a valid statement gives plenty of odd ones.
#[test]
fn damaged_statements_fail_cleanly_or_print_back() {
    let mut accepted = 0;
    for (text, _) in cases(include_str!("cases/statements.txt")) {
        let words: Vec<_> = text.split(' ').collect();
        let without_one =
            (0..words.len()).map(|index| [&words[..index], &words[index + 1..]].concat().join(" "));
        let cut = text.char_indices().step_by(3).map(|(end, _)| text[..end].to_owned());
        for damaged in without_one.chain(cut) {
            if let Ok(statement) = parse_stored(&damaged) {
                assert_eq!(
                    parse_stored(&statement.to_string()).as_ref(),
                    Ok(&statement),
                    "{damaged} printed as {statement}"
                );
                accepted += 1;
            }
        }
    }
    assert!(accepted > 500, "{accepted}");
}

#[test]
fn inline_data_is_left_unread() {
    for (head, data) in [
        (&b"INSERT INTO t VALUES \n "[..], &b"(1, 'never closed"[..]),
        (b"INSERT INTO t FORMAT RowBinary\n", b"\n\xff\0'"),
        (b"insert into t (a) settings x = 1 format CSV \r\n", b" 1,2"),
        (b"INSERT INTO t FORMAT Native;", b""),
        (b"INSERT INTO t (a)", b""),
    ] {
        let parsed = parse(&[head, data].concat(), &Settings::default()).unwrap();
        assert_eq!(parsed.data_offset, Some(head.len()));
    }
    let long = format!("INSERT INTO t FORMAT TSV\n{}", "word ".repeat(100_000));
    assert_eq!(parse(long.as_bytes(), &Settings::default()).unwrap().data_offset, Some(25));
}

#[test]
fn strings_are_bytes_and_comments_are_skipped() {
    let text = b"\xef\xbb\xbfSELECT /* a /* nested */ one */ '\xff\\xfe' -- end\n# hash\n// slashes";
    let StatementKind::Select(query) = parse(text, &Settings::default()).unwrap().statement.kind else {
        panic!()
    };
    assert_eq!(query.first_select().columns, [Expr::literal(&b"\xff\xfe"[..])]);
}

#[test]
fn parameters_fill_in_names_and_settings() {
    let text =
        b"SELECT {c:Identifier}, {v:Array(UInt8)} FROM {d:Identifier}.t SETTINGS max_threads = {n:UInt8}";
    let parameters: Parameters =
        [("c", "a b"), ("d", "db"), ("n", "2")].map(|(name, text)| (name.into(), text.into())).into();
    let parsed = parse_with_parameters(text, &Settings::default(), &parameters).unwrap();
    assert_eq!(
        parsed.statement.to_string(),
        "SELECT `a b`, {v:Array(UInt8)} FROM db.t SETTINGS max_threads = '2'"
    );
    assert_eq!(error_code("SELECT {c:Identifier}"), ErrorCode::UnknownQueryParameter);
}

#[test]
fn the_size_limit_is_exact() {
    let mut settings = Settings::default();
    settings.max_query_size = 10;
    assert!(parse(b"SELECT 123", &settings).is_ok());
    for text in ["SELECT 1234", "SELECT 1 + 2", "SELECT 'abcdef'"] {
        assert!(parse(text.as_bytes(), &settings).unwrap_err().message().contains("max_query_size"));
    }
}

#[test]
fn deep_and_huge_trees_are_refused() {
    for (opening, code) in [
        ("(", ErrorCode::TooDeepRecursion),
        ("[", ErrorCode::TooDeepRecursion),
        ("f(", ErrorCode::TooDeepRecursion),
        ("NOT ", ErrorCode::TooDeepRecursion),
        ("x -> ", ErrorCode::TooDeepRecursion),
        ("(SELECT ", ErrorCode::TooDeepRecursion),
        ("* FROM (SELECT ", ErrorCode::TooDeepRecursion),
        ("1 + ", ErrorCode::TooDeepAst),
        ("1 UNION ALL SELECT ", ErrorCode::TooDeepAst),
        ("1 BETWEEN 2 AND ", ErrorCode::TooBigAst),
    ] {
        assert_eq!(error_code(&format!("SELECT {}1", opening.repeat(10_000))), code, "{opening}");
    }
    assert_eq!(error_code(&format!("SELECT x{}", ".1".repeat(10_000))), ErrorCode::TooDeepAst);
    assert_eq!(error_code(&format!("SELECT 1::{}", "Array(".repeat(10_000))), ErrorCode::TooDeepRecursion);
    assert_eq!(error_code(&format!("SELECT {}1", "INTERVAL - ".repeat(100))), ErrorCode::TooSlowParsing);
}

#[test]
fn the_deepest_trees_fit_a_thread_stack() {
    let sum = format!("SELECT 1{}", " + 1".repeat(990));
    let subqueries = format!("{}SELECT 1{}", "SELECT * FROM (".repeat(330), ")".repeat(330));
    let unions = format!("SELECT 1{}", " UNION ALL SELECT 1".repeat(1990));
    for text in [sum, subqueries, unions] {
        let statement = parse_stored(&text).unwrap();
        assert!(parse_stored(&statement.masked().to_string()).unwrap() == statement);
    }
}
