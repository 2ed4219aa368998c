//! Why a body or document cannot be read.

/// The text names the cause and never quotes a value, which could be a token or a position.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("the XML has encrypted content, which is not supported")]
    Encrypted,
    #[error("the XML has a document type declaration (DTD), which is not allowed")]
    Dtd,
    #[error("the XML exceeds the limit of {limit} {what}")]
    Limit { what: &'static str, limit: usize },
    #[error("the XML is in an unknown or unsupported encoding; use UTF-8")]
    UnknownEncoding,
    #[error("line {line} of the XML is not valid {encoding}; use UTF-8 or declare the real encoding")]
    Encoding { encoding: &'static str, line: usize },
    #[error("the XML is not well-formed at line {line}: {cause}")]
    Malformed { line: usize, cause: &'static str },
    #[error("the root element of the XML is not {expected}")]
    Root { expected: &'static str },
    #[error("{name} at line {line} of the XML {fault}")]
    Value { name: &'static str, line: usize, fault: &'static str },
}
