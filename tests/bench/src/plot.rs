//! Latency against group size, as SVG with two logarithmic axes.

/// A name, and its medians in milliseconds by group size.
pub(crate) type Curve = (&'static str, Vec<(usize, f64)>);

const COLOURS: [&str; 3] = ["#0072b2", "#d55e00", "#666666"];

pub(crate) fn svg(curves: &[Curve]) -> String {
    let x = |size: f64| 70.0 + 150.0 * (size.log10() - 1.0);
    let y = |ms: f64| 350.0 - 64.0 * (ms.log10() + 2.0);
    let text = |x: f64, y: f64, anchor: &str, colour: &str, text: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#)
    };
    let mut lines = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 660 400" font-family="sans-serif" font-size="13">"#.into(),
        r#"<rect width="660" height="400" fill="white"/>"#.into(),
        text(70.0, 18.0, "start", "black", "Alert in to last notice out over TCP, median in milliseconds"),
        text(295.0, 390.0, "middle", "black", "Recipients"),
    ];
    for ms in [0.01, 0.1, 1.0, 10.0, 100.0, 1000.0] {
        lines.push(format!(r##"<path d="M70 {:.0}H520" stroke="#ddd"/>"##, y(ms)));
        lines.push(text(62.0, y(ms) + 4.0, "end", "black", &ms.to_string()));
    }
    for size in [10.0, 100.0, 1000.0, 10_000.0] {
        lines.push(format!(r##"<path d="M{:.0} 30V350" stroke="#ddd"/>"##, x(size)));
        lines.push(text(x(size), 368.0, "middle", "black", &size.to_string()));
    }
    for ((name, medians), colour) in curves.iter().zip(COLOURS) {
        let points = Vec::from_iter(medians.iter().map(|&(size, ms)| (x(size as f64), y(ms))));
        let path = Vec::from_iter(points.iter().map(|(x, y)| format!("{x:.1},{y:.1}"))).join(" ");
        lines.push(format!(r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>"#));
        lines.extend(
            points.iter().map(|(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)),
        );
        if let Some(((x, y), (_, ms))) = points.last().zip(medians.last()) {
            lines.push(text(x + 10.0, y + 4.0, "start", colour, &format!("{name}, {ms:.0} ms")));
        }
    }
    lines.join("\n") + "\n</svg>\n"
}
