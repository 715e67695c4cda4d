//! The body of a SIP message, and the parts within it (RFC 2046 5.1).

const MULTIPART: &str = "multipart/mixed";

/// A body, or one part of one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Body {
    /// Content-Type, with its parameters.
    pub content_type: String,
    /// The octets.
    pub content: Vec<u8>,
}

/// Why a body is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BadBody {
    /// It has no part of this type.
    #[error("the body has no part of type {0}")]
    Lacks(&'static str),
    /// A part is past a limit.
    #[error("the XML is too large")]
    TooLarge,
    /// A part cannot be read.
    #[error("{0}")]
    Malformed(String),
}

impl BadBody {
    /// The SIP status code that says so.
    pub fn status(&self) -> u16 {
        match self {
            Self::Lacks(_) => 415,
            Self::TooLarge => 413,
            Self::Malformed(_) => 400,
        }
    }

    pub(crate) fn malformed(problem: impl ToString) -> Self {
        Self::Malformed(problem.to_string())
    }
}

/// A part to be written: its type, any further header lines, and its content.
pub(crate) type Part<'a> = (&'a str, &'a str, &'a [u8]);

impl Body {
    pub(crate) fn of_parts(parts: &[Part<'_>]) -> Self {
        let is_free = |boundary: &String| {
            (parts.iter()).all(|(_, _, content)| find(content, boundary.as_bytes()).is_none())
        };
        let candidates = std::iter::repeat_with(|| format!("{:016x}", fastrand::u64(..)));
        let boundary = candidates.take(64).find(is_free).unwrap_or_default();
        let mut content = Vec::new();
        for (kind, headers, part) in parts {
            let head = format!("--{boundary}\r\nContent-Type: {kind}\r\n{headers}\r\n");
            content.extend([head.as_bytes(), part, b"\r\n"].concat());
        }
        content.extend(format!("--{boundary}--\r\n").bytes());
        Self {
            content_type: format!("{MULTIPART};boundary={boundary}"),
            content,
        }
    }

    /// The content of the first part of this type, or of the whole if it has that type.
    pub(crate) fn part(&self, wanted: &'static str) -> Result<&[u8], BadBody> {
        if is_of_type(&self.content_type, wanted) {
            return Ok(&self.content);
        } else if !is_of_type(&self.content_type, MULTIPART) {
            return Err(BadBody::Lacks(wanted));
        }
        let boundary = self.content_type.split(';').find_map(|parameter| {
            let (name, value) = parameter.split_once('=')?;
            (name.trim().eq_ignore_ascii_case("boundary")).then(|| value.trim().trim_matches('"'))
        });
        let boundary = boundary.ok_or_else(|| BadBody::malformed("the boundary is missing"))?;
        let delimiter = format!("\n--{boundary}");
        let delimiter = delimiter.as_bytes();
        let mut rest = (self.content.strip_prefix(&delimiter[1..]))
            .or_else(|| Some(split(&self.content, delimiter)?.1));
        while let Some(text) = rest.filter(|text| !text.starts_with(b"--")) {
            let (part, after) = split(text, delimiter).unzip();
            let part = part.map_or(text, |part| part.strip_suffix(b"\r").unwrap_or(part));
            if let Some(content) = content_if(part, wanted) {
                return Ok(content);
            }
            rest = after;
        }
        Err(BadBody::Lacks(wanted))
    }
}

/// `part` begins with what is left of its delimiter's line.
fn content_if<'a>(part: &'a [u8], wanted: &str) -> Option<&'a [u8]> {
    let (mut rest, mut is_wanted) = (split(part, b"\n")?.1, false);
    loop {
        let line;
        (line, rest) = split(rest, b"\n")?;
        match String::from_utf8_lossy(line).trim().split_once(':') {
            Some((name, value)) if name.trim().eq_ignore_ascii_case("content-type") => {
                is_wanted = is_of_type(value, wanted);
            }
            None if line.trim_ascii().is_empty() => return is_wanted.then_some(rest),
            _ => {}
        }
    }
}

fn is_of_type(content_type: &str, wanted: &str) -> bool {
    let name = content_type.split(';').next().unwrap_or_default();
    name.trim().eq_ignore_ascii_case(wanted)
}

pub(crate) fn find(octets: &[u8], needle: &[u8]) -> Option<usize> {
    octets.windows(needle.len()).position(|it| it == needle)
}

fn split<'a>(octets: &'a [u8], at: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    find(octets, at).map(|start| (&octets[..start], &octets[start + at.len()..]))
}
