//! Encodings, limits and faults, which all bodies share.

use mcalert_bodies::{
    BodyError,
    xml::{self, Limits},
};

fn text(bytes: &[u8]) -> String {
    xml::parse(bytes).unwrap().text().to_owned()
}

fn refusal(body: impl AsRef<[u8]>) -> String {
    xml::parse(body.as_ref()).unwrap_err().to_string()
}

#[test]
fn the_tree_has_names_namespaces_attributes_text_and_lines() {
    let body = "<?xml version='1.0'?>\r\n<!-- a\nb -->\n<a xmlns='urn:a' xmlns:p='urn:p' p:k=' x &amp; y '>\n\
                <p:b xmlns:p='urn:q'> 1 &lt;<![CDATA[ <2> ]]>&#x33; </p:b>\n<p:B/><c xmlns=''/><u:d/><e/></a>\n\0";
    let root = xml::parse(body.as_bytes()).unwrap();
    assert_eq!((root.name(), root.attribute("k"), root.text(), root.line()), ("a", Some("x & y"), "", 4));
    let seen: Vec<_> = root.elements().map(|e| (e.name(), e.namespace(), e.line())).collect();
    let (q, p, a) = (Some("urn:q"), Some("urn:p"), Some("urn:a"));
    assert_eq!(seen, [("b", q, 5), ("B", p, 6), ("c", None, 6), ("d", None, 6), ("e", a, 6)]);
    assert_eq!(root.children("b").map(xml::Element::text).collect::<Vec<_>>(), ["1 < <2> 3", ""]);
}

#[test]
fn every_encoding_reads_the_same() {
    for declaration in
        ["", "\r\n", "<?xml version='1.0' encoding='UTF-16'?>", "<?xml version='1.0' encoding='utf8'?>"]
    {
        for mark in ["", "\u{feff}"] {
            let body = format!("{mark}{declaration}<a>Süd 소방 🚒</a>");
            let utf16 = |order: fn(u16) -> [u8; 2]| body.encode_utf16().flat_map(order).collect::<Vec<_>>();
            for bytes in [body.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(text(&bytes), "Süd 소방 🚒");
            }
        }
    }
    assert_eq!(text(b"<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?><a>S\xfcd</a>"), "Süd");
    assert_eq!(text(b"\n<?xml version='1.0' encoding = 'euc-kr'?><a>\xbc\xd2\xb9\xe6</a>"), "소방");
    assert_eq!(text("\u{feff}<?xml version='1.0' encoding='latin1'?><a>Süd</a>".as_bytes()), "Süd");
}

#[test]
fn a_mime_charset_ranks_between_the_mark_and_the_declaration() {
    let read = |bytes: &[u8], charset| text(&xml::with_charset(bytes, charset));
    assert_eq!(read(b"<?xml version='1.0' encoding='koi8-r'?><a>S\xfcd</a>", Some("ISO-8859-1")), "Süd");
    assert_eq!(read("\u{feff}<a>Süd</a>".as_bytes(), Some("ISO-8859-1")), "Süd");
    for charset in [None, Some("utf-8"), Some("utf-16"), Some("unknown")] {
        assert_eq!(read("<a>Süd</a>".as_bytes(), charset), "Süd");
    }
}

#[test]
fn an_encoding_is_never_guessed() {
    assert_eq!(xml::parse(b"<a>\nS\xfcd</a>"), Err(BodyError::Encoding { encoding: "UTF-8", line: 2 }));
    assert_eq!(xml::parse(b"<?xml version='1.0' encoding='x'?><a/>"), Err(BodyError::UnknownEncoding));
    assert_eq!(xml::parse(b"\xff\xfe\0\0<\0\0\0"), Err(BodyError::UnknownEncoding));
}

#[test]
fn a_dtd_is_refused() {
    for body in ["<!DOCTYPE a><a/>", "<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>", "<a><!doctype a></a>"] {
        assert_eq!(xml::parse(body.as_bytes()), Err(BodyError::Dtd));
    }
}

#[test]
fn each_limit_admits_its_value_and_refuses_one_more() {
    let repeat = |n, piece: fn(usize) -> String| (0..n).map(piece).collect::<String>();
    let check = |what, limit, body: &dyn Fn(usize) -> String| {
        assert!(xml::parse(body(limit).as_bytes()).is_ok(), "{what}");
        assert_eq!(xml::parse(body(limit + 1).as_bytes()), Err(BodyError::Limit { what, limit }));
    };
    check("bytes", 1 << 20, &|n| format!("<a>{}</a>", "x".repeat(n - 7)));
    check("levels of nesting", 32, &|n| "<a>".repeat(n) + &"</a>".repeat(n));
    check("elements", 32_768, &|n| format!("<a>{}</a>", "<b/>".repeat(n - 1)));
    check("attributes on an element", 64, &|n| format!("<a{}/>", repeat(n, |i| format!(" k{i}=''"))));
    check("namespaces in scope", 128, &|n| {
        let tag = |n| format!("<a{}>", repeat(n, |i| format!(" xmlns:p{i}='urn:x'")));
        format!("{}{}{}</a></a></a>", tag(50), tag(50), tag(n - 100))
    });
    let large = format!("<a>{}</a>", "<b/>".repeat(40_000));
    assert_eq!(xml::parse_with(large.as_bytes(), Limits::DOCUMENT).unwrap().elements().len(), 40_000);
}

#[test]
fn a_fault_is_named_with_its_line_and_nothing_is_quoted() {
    for (body, cause) in [
        ("\n", "no element"),
        ("<a>\n<SECRET>", "ends inside an element"),
        ("<a>\n</SECRET>", "matches no start tag"),
        ("<a/>\n<SECRET/>", "second root"),
        ("<a\n/>SECRET", "text outside"),
        ("<a>\n&SECRET;</a>", "ampersand"),
        ("<a>\nFire & SECRET</a>", "ampersand"),
        ("\n<a k='&SECRET;'/>", "ampersand"),
        ("\n<a k=SECRET/>", "quoted value"),
        ("\n<a k='SECRET' k='2'/>", "repeated"),
        ("<a>\n<SECRET", "incomplete"),
    ] {
        let message = refusal(body);
        assert!(
            message.contains(cause) && message.contains("line 2") && !message.contains("SECRET"),
            "{message}"
        );
    }
}

#[test]
fn characters_that_xml_cannot_carry_neither_leave_nor_enter() {
    assert_eq!(
        xml::escape("a\0\u{1b}\u{ffff}<&>\"'\r\n"),
        "a\u{fffd}\u{fffd}\u{fffd}&lt;&amp;&gt;&quot;&apos;&#13;&#10;"
    );
    assert_eq!(text(b"<a>x\0&#1;y</a>"), "x\u{fffd}\u{fffd}y");
}
