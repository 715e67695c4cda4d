//! Reading and writing the two XML bodies (TS 24.379 F.1, F.2).

use std::fmt::Display;
use std::str::FromStr;

use roxmltree::{Document, Node, ParsingOptions};

use crate::{BadBody, Body, Id};

/// The largest document that is read.
const MAX_LEN: usize = 32 << 10;
const MAX_ELEMENTS: usize = 1024;
const MAX_DEPTH: usize = 64;

/// One kind of document.
pub(crate) struct Schema {
    pub(crate) content_type: &'static str,
    root: &'static str,
    namespace: &'static str,
}

pub(crate) const USAGE: Schema = Schema {
    content_type: "application/vnd.3gpp.mcptt-mbms-usage-info+xml",
    root: "mcptt-mbms-usage-info",
    namespace: "urn:3gpp:ns:mcpttMbmsUsage:1.0",
};

pub(crate) const INFO: Schema = Schema {
    content_type: "application/vnd.3gpp.mcptt-info+xml",
    root: "mcpttinfo",
    namespace: "urn:3gpp:ns:mcpttInfo:1.0",
};

impl Schema {
    pub(crate) fn write(&self, children: &str) -> String {
        let Self {
            root, namespace, ..
        } = self;
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
             <{root} xmlns=\"{namespace}\">{children}</{root}>"
        )
    }

    /// Gives the root of the body's document to `read`. A DTD is refused, so there are no entities.
    pub(crate) fn read<T>(
        &self,
        body: &Body,
        read: impl FnOnce(Element<'_>) -> Result<T, BadBody>,
    ) -> Result<T, BadBody> {
        let octets = body.part(self.content_type)?;
        if octets.len() > MAX_LEN {
            return Err(BadBody::TooLarge);
        }
        let text = decode(octets)?;
        let options = ParsingOptions {
            allow_dtd: false,
            // Each element comes with the white space before and within it.
            nodes_limit: 3 * MAX_ELEMENTS as u32,
            ..ParsingOptions::default()
        };
        if is_too_deep(&text) {
            return Err(BadBody::TooLarge);
        }
        let document = match Document::parse_with_options(text.trim(), options) {
            Err(roxmltree::Error::NodesLimitReached) => return Err(BadBody::TooLarge),
            other => other.map_err(|error| BadBody::malformed(format!("bad XML: {error}")))?,
        };
        let root = Element {
            node: document.root_element(),
            namespace: self.namespace,
        };
        if !root.is(self.root) {
            return Err(BadBody::malformed(format!("the root is no {}", self.root)));
        }
        read(root)
    }
}

fn decode(octets: &[u8]) -> Result<String, BadBody> {
    let declaration = octets.split(|octet| *octet == b'>').next();
    let declaration = String::from_utf8_lossy(declaration.unwrap_or_default()).to_lowercase();
    let declares = |encoding| declaration.starts_with("<?xml") && declaration.contains(encoding);
    // The two differ only in these octets.
    let is_common = || !octets.iter().any(|octet| (0x80..0xa0).contains(octet));
    if declares("iso-8859-1") || declares("windows-1252") && is_common() {
        return Ok(octets.iter().copied().map(char::from).collect());
    }
    mbms_config::decode(octets)
        .map_err(|_| BadBody::malformed("the XML is neither UTF-8 nor UTF-16"))
}

/// The parser recurses for each level, and has no limit of its own. Only real end tags may count,
/// so what can hide one is skipped.
fn is_too_deep(mut text: &str) -> bool {
    let mut depth = 0_usize;
    while let Some((_, tag)) = text.split_once('<') {
        let hiding = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        let hidden = (hiding.iter()).find_map(|(start, end)| Some((tag.strip_prefix(start)?, end)));
        text = tag;
        if let Some((content, end)) = hidden {
            text = content.split_once(end).map_or("", |(_, rest)| rest);
        } else if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !is_empty_element(tag) {
            depth += 1;
        }
        if depth > MAX_DEPTH {
            return true;
        }
    }
    false
}

/// Whether the tag that `text` begins within ends with `/>`.
fn is_empty_element(text: &str) -> bool {
    let mut quote = None;
    let end = text.find(|character| {
        match (quote, character) {
            (None, '"' | '\'') => quote = Some(character),
            (Some(open), _) if open == character => quote = None,
            _ => {}
        }
        character == '<' || quote.is_none() && character == '>'
    });
    end.is_some_and(|end| text[..=end].ends_with("/>"))
}

/// An element, whose children of other namespaces are ignored.
#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    node: Node<'a, 'a>,
    namespace: &'static str,
}

impl<'a> Element<'a> {
    /// Elements should be qualified, but one without a namespace can mean nothing else.
    fn is(self, name: &str) -> bool {
        let tag = self.node.tag_name();
        let is_ours = |namespace: &str| namespace.is_empty() || namespace == self.namespace;
        tag.name() == name && tag.namespace().is_none_or(is_ours)
    }

    pub(crate) fn children(self, name: &'a str) -> impl Iterator<Item = Self> {
        let children = self.node.children().map(move |node| Self { node, ..self });
        children.filter(move |child| child.is(name))
    }

    pub(crate) fn child(self, name: &'a str) -> Option<Self> {
        self.children(name).next()
    }

    /// Its own text, which comments and unknown elements may interrupt.
    pub(crate) fn text(self) -> String {
        let pieces = self.node.children().filter(Node::is_text);
        let text: String = pieces.filter_map(|node| node.text()).collect();
        text.trim().into()
    }

    fn invalid(self) -> BadBody {
        let name = self.node.tag_name().name();
        BadBody::malformed(format!("the value of {name} is not valid"))
    }

    pub(crate) fn parse<T: FromStr>(self) -> Result<T, BadBody> {
        self.text().parse().map_err(|_| self.invalid())
    }

    pub(crate) fn all<T: FromStr>(self, name: &'a str) -> Result<Vec<T>, BadBody> {
        self.children(name).map(Self::parse).collect()
    }

    pub(crate) fn optional<T: FromStr>(self, name: &'a str) -> Result<Option<T>, BadBody> {
        self.child(name).map(Self::parse).transpose()
    }

    /// A child that holds one of the words for yes or for no.
    pub(crate) fn choice(
        self,
        name: &'a str,
        yes: &[&str],
        no: &[&str],
    ) -> Result<Option<bool>, BadBody> {
        let read = |child: Self| match child.text().to_ascii_lowercase().as_str() {
            word if yes.contains(&word) => Ok(true),
            word if no.contains(&word) => Ok(false),
            _ => Err(child.invalid()),
        };
        self.child(name).map(read).transpose()
    }

    pub(crate) fn boolean(self, name: &'a str) -> Result<Option<bool>, BadBody> {
        self.choice(name, &["true", "1"], &["false", "0"])
    }
}

/// An element around markup.
pub(crate) fn nest(name: &str, children: &str) -> String {
    format!("<{name}>{children}</{name}>")
}

/// An element for each value, which stays text.
pub(crate) fn leaves(name: &str, values: impl IntoIterator<Item = impl Display>) -> String {
    let escape = |text: String| {
        text.replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;")
    };
    let values = values.into_iter().map(|value| escape(value.to_string()));
    values.map(|text| nest(name, &text)).collect()
}

/// The mcptt-info document that names a user.
pub(crate) fn write_user(user: &Id) -> String {
    let uri = leaves("mcpttURI", [user]);
    let request = format!("<mcptt-request-uri type=\"Normal\">{uri}</mcptt-request-uri>");
    INFO.write(&nest("mcptt-Params", &request))
}

/// The user that the body's mcptt-info names in clear, if it has one that does.
pub(crate) fn read_user(body: &Body) -> Result<Option<Id>, BadBody> {
    let user = INFO.read(body, |root| {
        let mut names = ["mcptt-calling-user-id", "mcptt-request-uri"].into_iter();
        Ok(names.find_map(|name| {
            let holder = root.child("mcptt-Params")?.child(name)?;
            holder.child("mcpttURI").unwrap_or(holder).parse().ok()
        }))
    });
    match user {
        Err(BadBody::Lacks(_)) => Ok(None),
        other => other,
    }
}
