//! The parts of a URL. As in ClickHouse, the text is scanned for separators and never validated.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::numbers;
use hothouse_functions::{Call, Function, TypedExpr};
use memchr::{memchr, memchr2, memmem, memrchr};

use crate::strings::{Push, StringCall, string_arrays};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("protocol", (1, 1), "The scheme of a URL.", |call| part(call, scheme))
        .aliases(&["url_extract_protocol"]),
    Function::new("domain", (1, 1), "The host of a URL.", |call| part(call, host)),
    Function::new("domainWithoutWWW", (1, 1), "The host without a leading www.", |call| {
        part(call, |url| host(url).strip_prefix(b"www.").unwrap_or(host(url)))
    }),
    Function::new("topLevelDomain", (1, 1), "The last label of the host.", |call| {
        part(call, top_level_domain)
    }),
    Function::new(
        "firstSignificantSubdomain",
        (1, 1),
        "The label before the host's public suffix.",
        |call| part(call, |url| until(registered_domain(url, false), b".")),
    ),
    Function::new("cutToFirstSignificantSubdomain", (1, 1), "The host from that label on.", |call| {
        part(call, |url| registered_domain(url, false))
    }),
    Function::new(
        "cutToFirstSignificantSubdomainWithWWW",
        (1, 1),
        "The same, where www counts as a label.",
        |call| part(call, |url| registered_domain(url, true)),
    ),
    Function::new(
        "firstSignificantSubdomainCustom",
        (2, 2),
        "The label before a suffix from a list of the config.",
        by_own_list,
    ),
    Function::new(
        "cutToFirstSignificantSubdomainCustom",
        (2, 2),
        "The host from that label on.",
        by_own_list,
    ),
    Function::new(
        "cutToFirstSignificantSubdomainCustomWithWWW",
        (2, 2),
        "The same, where www counts as a label.",
        by_own_list,
    ),
    Function::new("port", (1, 2), "The port of a URL, or a default.", port),
    Function::new("path", (1, 1), "The path of a URL.", |call| {
        part(call, |url| until(full_path(url), b"?#"))
    }),
    Function::new("pathFull", (1, 1), "The path with the query and the fragment.", |call| {
        part(call, full_path)
    }),
    Function::new("queryString", (1, 1), "What is between ? and #.", |call| {
        part(call, |url| until(after(url, b'?'), b"#"))
    }),
    Function::new("fragment", (1, 1), "What is after #.", |call| part(call, |url| after(url, b'#'))),
    Function::new("queryStringAndFragment", (1, 1), "What is after ?.", |call| {
        part(call, |url| if url.contains(&b'?') { after(url, b'?') } else { &url[until(url, b"#").len()..] })
    }),
    Function::new("cutQueryString", (1, 1), "A URL without its query.", |call| {
        cut(call, |url| {
            let start = until(url, b"?").len();
            (start, start + until(&url[start..], b"#").len())
        })
    }),
    Function::new("cutFragment", (1, 1), "A URL without its fragment.", |call| {
        part(call, |url| until(url, b"#"))
    }),
    Function::new("cutQueryStringAndFragment", (1, 1), "A URL without its query and fragment.", |call| {
        part(call, |url| until(url, if url.contains(&b'?') { b"?" } else { b"#" }))
    }),
    Function::new("cutWWW", (1, 1), "A URL without www. before its host.", |call| {
        cut(call, |url| match host_range(url) {
            Some((start @ 1.., end)) if url[start..end].starts_with(b"www.") => (start, start + 4),
            _ => (0, 0),
        })
    }),
    Function::new("extractURLParameter", (2, 2), "The value of a parameter of a URL.", |call| {
        call.expect_plain_string(0)?;
        let finder = parameter_finder(call)?;
        call.select(move |url| {
            find_parameter(url, &finder).map_or(&[], |at| until(&url[at + finder.needle().len()..], b"&#"))
        })
    }),
    Function::new("cutURLParameter", (2, 2), "A URL without a parameter.", cut_parameter),
    Function::new("extractURLParameters", (1, 1), "Each name=value of a URL.", |call| {
        parts(call, |url, push| parameters(url).try_for_each(push))
    }),
    Function::new("extractURLParameterNames", (1, 1), "The name of each parameter of a URL.", |call| {
        parts(call, |url, push| parameters(url).try_for_each(|parameter| push(until(parameter, b"="))))
    }),
    Function::new("URLPathHierarchy", (1, 1), "The path up to each separator.", |call| {
        parts(call, |url, push| hierarchy(url, false, push))
    }),
    Function::new("URLHierarchy", (1, 1), "A URL up to each separator.", |call| {
        parts(call, |url, push| hierarchy(url, true, push))
    }),
    Function::new("decodeURLComponent", (1, 1), "Undoes percent escapes.", |call| decode(call, b'+')),
    Function::new("decodeURLFormComponent", (1, 1), "Undoes percent escapes, and + for a space.", |call| {
        decode(call, b' ')
    })
    .aliases(&["url_decode"]),
    Function::new("encodeURLComponent", (1, 1), "Adds percent escapes.", |call| encode(call, b"%20")),
    Function::new("encodeURLFormComponent", (1, 1), "Adds percent escapes, and + for a space.", |call| {
        encode(call, b"+")
    })
    .aliases(&["url_encode"]),
];

fn part(call: &Call, find: fn(&[u8]) -> &[u8]) -> Result<TypedExpr> {
    call.expect_string_column(0)?;
    call.select(find)
}

fn parts(call: &Call, find: fn(&[u8], &mut Push) -> Result<()>) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    call.kernel(DataType::array(DataType::String), move |input| {
        let urls = input.strings(0)?;
        string_arrays(input.rows(), |row, push| find(urls.get(row), push))
    })
}

/// `find` gives the start and the end of what to leave out.
fn cut(call: &Call, find: impl Fn(&[u8]) -> (usize, usize) + Send + Sync + 'static) -> Result<TypedExpr> {
    call.expect_string_column(0)?;
    call.rewrite(move |url, out| {
        let (start, end) = find(url);
        out.extend_from_slice(&url[..start]);
        out.extend_from_slice(&url[end..]);
        Ok(())
    })
}

/// Up to the first of one or two bytes.
#[inline]
fn until<'a>(text: &'a [u8], stops: &[u8]) -> &'a [u8] {
    &text[..memchr2(stops[0], stops[stops.len() - 1], text).unwrap_or(text.len())]
}

fn after(text: &[u8], byte: u8) -> &[u8] {
    memchr(byte, text).map_or(&[], |at| &text[at + 1..])
}

fn is_scheme_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.')
}

fn scheme(url: &[u8]) -> &[u8] {
    let length = url.iter().take_while(|byte| is_scheme_byte(byte)).count();
    if url.first().is_some_and(u8::is_ascii_alphabetic) && matches!(url[length..], [b':', _, _, _, ..]) {
        &url[..length]
    } else {
        &[]
    }
}

fn is_forbidden_in_host(byte: u8) -> bool {
    matches!(
        byte,
        b' ' | b'\t'
            | b'<'
            | b'>'
            | b'%'
            | b'{'
            | b'}'
            | b'|'
            | b'\\'
            | b'^'
            | b'~'
            | b'['
            | b']'
            | b';'
            | b'='
            | b'&'
    )
}

/// A scheme counts only within the first 16 bytes, and a host needs a dot that is not its last byte.
fn host_range(url: &[u8]) -> Option<(usize, usize)> {
    let head = &url[..url.len().min(16)];
    let mut start = match head.iter().skip(1).position(|byte| !is_scheme_byte(byte)).map(|at| at + 1) {
        _ if url.starts_with(b"//") => 2,
        Some(end) if head[end..].starts_with(b"://") => end + 3,
        _ => 0,
    };
    let (mut dot, mut end) = (None, url.len());
    for (at, &byte) in url.iter().enumerate().skip(start) {
        match byte {
            b'.' => dot = Some(at),
            b'@' => start = at + 1,
            b':' | b'/' | b'?' | b'#' => {
                end = at;
                break;
            }
            _ if is_forbidden_in_host(byte) => return None,
            _ => {}
        }
    }
    (dot? + 1 < end && start < end && url[start] != b'.').then_some((start, end))
}

fn host(url: &[u8]) -> &[u8] {
    host_range(url).map_or(&[], |(start, end)| &url[start..end])
}

fn top_level_domain(url: &[u8]) -> &[u8] {
    let host = host(url);
    let label = memrchr(b'.', host).map_or(&[][..], |dot| &host[dot + 1..]);
    if label.first().is_some_and(|&first| first > b'9') { label } else { &[] }
}

/// As in ClickHouse, a public suffix has one label or two.
fn registered_domain(url: &[u8], keeps_www: bool) -> &[u8] {
    let host = host(url);
    let host = host.strip_prefix(b"www.").filter(|_| !keeps_www).unwrap_or(host);
    let last =
        |labels: usize| memchr::memrchr_iter(b'.', host).nth(labels - 1).map_or(host, |dot| &host[dot + 1..]);
    last(if psl::suffix(last(2)).is_some_and(|suffix| suffix.as_bytes() == last(2)) { 3 } else { 2 })
}

/// A list has the rules of the Public Suffix List: `a.b`, `*.b` and `!a.b`.
fn by_own_list(call: &Call) -> Result<TypedExpr> {
    call.expect_string_column(0)?;
    let (name, function) = (call.constant_string(1)?, call.name);
    let Some(rules) = call.context.top_level_domains.get(&name).cloned() else {
        bail!(TldListNotFound, "The config has no list {name} in top_level_domains_lists");
    };
    call.select(move |url| {
        let host =
            host(url).strip_prefix(b"www.").filter(|_| !function.ends_with("WWW")).unwrap_or(host(url));
        let starts =
            Vec::from_iter([0].into_iter().chain(memchr::memchr_iter(b'.', host).map(|dot| dot + 1)));
        let has = |mark: &[u8], label: usize| rules.contains(&[mark, &host[starts[label]..]].concat());
        let found = (1..starts.len()).find_map(|label| match () {
            () if has(b"!", label) => Some(label),
            () if has(b"", label) => Some(label - 1),
            () => has(b"*.", label).then(|| label.saturating_sub(2)),
        });
        let domain = &host[starts[found.unwrap_or(starts.len().saturating_sub(2))]..];
        if function.starts_with("cut") { domain } else { until(domain, b".") }
    })
}

fn port(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let default = match call.count() {
        1 => 0,
        _ => call
            .expect(1, |found| *found == DataType::UInt16, "a UInt16")
            .and_then(|_| call.constant_integer(1))? as u16,
    };
    let read = |url: &[u8]| {
        let digits = url[host_range(url)?.1..].strip_prefix(b":")?;
        std::str::from_utf8(until(digits, b"/")).ok()?.parse().ok()
    };
    call.kernel(DataType::UInt16, move |input| {
        let urls = input.strings(0)?;
        Ok(numbers((0..input.rows()).map(|row| read(urls.get(row)).unwrap_or(default)).collect()))
    })
}

fn full_path(url: &[u8]) -> &[u8] {
    let path = &url[until(url, b"/").len()..];
    match path.strip_prefix(b"//") {
        Some(rest) => &rest[until(rest, b"/").len()..],
        None => path,
    }
}

/// Gives the URL up to each separator: from its start, or else from its path.
fn hierarchy(url: &[u8], from_start: bool, push: &mut Push) -> Result<()> {
    let is_separator = |byte: &u8| b"/?#".contains(byte);
    let find = |from: usize, separator: bool| {
        url[from..].iter().position(|byte| is_separator(byte) == separator).map(|at| from + at)
    };
    let host = match scheme(url).len() {
        length @ 1.. if url[length..].starts_with(b"://") => length + 3,
        _ if from_start && !url.is_empty() => return push(url),
        _ => return Ok(()),
    };
    let path = find(host, true).unwrap_or(url.len());
    let (start, mut end) = if from_start { (0, host) } else { (path, path) };
    while let Some(segment) = find(end, false) {
        end = find(segment, true).map_or(url.len(), |separator| separator + 1);
        push(&url[start..end])?;
    }
    Ok(())
}

fn parameter_finder(call: &Call) -> Result<memmem::Finder<'static>> {
    call.constant(1)?;
    Ok(memmem::Finder::new(&[&call.constant_bytes(1)?, &b"="[..]].concat()).into_owned())
}

/// Where `name=` starts.
fn find_parameter(url: &[u8], finder: &memmem::Finder) -> Option<usize> {
    let start = memchr2(b'?', b'#', url)? + 1;
    finder.find_iter(&url[start..]).map(|at| start + at).find(|&at| b"?#&".contains(&url[at - 1]))
}

fn cut_parameter(call: &Call) -> Result<TypedExpr> {
    if call.data_type(1).element().is_some() {
        let names = call.constant(1)?;
        let cut_one = |url, name: &hothouse_core::Value| {
            call.call(call.name, vec![url, TypedExpr::literal(name.clone())?])
        };
        return names.as_items().unwrap_or_default().iter().try_fold(call.argument(0), cut_one);
    }
    let finder = parameter_finder(call)?;
    cut(call, move |url| {
        let Some(start) = find_parameter(url, &finder) else { return (0, 0) };
        let end = start + until(&url[start..], b"&#").len();
        match url.get(end) {
            Some(b'&') => (start, end + 1),
            _ => (start - usize::from(url[start - 1] == b'&'), end),
        }
    })
}

/// A last parameter without `=` does not count.
fn parameters(url: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = memchr2(b'?', b'#', url).map_or(&[][..], |at| &url[at + 1..]);
    std::iter::from_fn(move || {
        let mut stop = rest.iter().position(|byte| b"=&#?".contains(byte))?;
        while rest[stop] == b'?' {
            rest = &rest[stop + 1..];
            stop = rest.iter().position(|byte| b"=&#?".contains(byte))?;
        }
        let parameter = until(rest, b"&#");
        rest = rest.get(parameter.len() + 1..).unwrap_or_default();
        Some(parameter)
    })
}

fn decode(call: &Call, plus: u8) -> Result<TypedExpr> {
    call.expect_string_column(0)?;
    call.rewrite(move |mut text, out| {
        while let Some(at) = memchr2(b'%', b'+', text) {
            out.extend_from_slice(&text[..at]);
            let mut byte = [0];
            let digits = text.get(at + 1..at + 3).unwrap_or_default();
            let is_escape = text[at] == b'%' && hex::decode_to_slice(digits, &mut byte).is_ok();
            out.push(if is_escape {
                byte[0]
            } else if text[at] == b'+' {
                plus
            } else {
                b'%'
            });
            text = &text[at + if is_escape { 3 } else { 1 }..];
        }
        out.extend_from_slice(text);
        Ok(())
    })
}

fn encode(call: &Call, space: &'static [u8]) -> Result<TypedExpr> {
    call.expect_string_column(0)?;
    call.rewrite(move |text, out| {
        for &byte in text {
            match byte {
                b' ' => out.extend_from_slice(space),
                _ if byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte) => out.push(byte),
                _ => out.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes()),
            }
        }
        Ok(())
    })
}
