//! Polls a second against loss, as an SVG picture.

use std::time::Duration;

use crate::contender::Contender;

const SIZE: (f64, f64) = (720.0, 400.0);
const LEFT: f64 = 56.0;
const RIGHT: f64 = 640.0;
const TOP: f64 = 76.0;
const BOTTOM: f64 = 344.0;
const RATE_STEP: usize = 5;
/// Blue and orange, which the colour-blind can tell apart.
const COLOURS: [&str; 2] = ["#1764ab", "#c85a00"];
const GREY: &str = "#59636e";

/// Each point is a loss in percent, with the rates of [`Contender::BOTH`].
pub fn svg(points: &[(u8, [f64; 2])], round_trip: Duration) -> String {
    let mut points = points.to_vec();
    points.sort_by_key(|(loss, _)| *loss);
    let most_loss = points.last().map_or(1, |(loss, _)| *loss).max(1);
    let most_rate = points.iter().flat_map(|(_, rates)| rates).map(|rate| rate.ceil() as usize).max().unwrap_or(0);
    let most_rate = most_rate.max(1).next_multiple_of(RATE_STEP);
    let x = |loss: u8| LEFT + (RIGHT - LEFT) * f64::from(loss) / f64::from(most_loss);
    let y = |rate: f64| BOTTOM - (BOTTOM - TOP) * rate / most_rate as f64;

    let ((width, height), round_trip) = (SIZE, round_trip.as_millis());
    let work = format!("S-Bus writes over a {round_trip} ms round trip; simulated master, PCDs and network");
    let mut parts = vec![
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' font-family='sans-serif' font-size='13'>"
        ),
        "<title>Good polls a second against packet loss, for farbus and socat</title>".into(),
        format!("<rect width='{width}' height='{height}' fill='white'/>"),
        "<text x='16' y='28' font-size='17' font-weight='bold'>Good polls a second</text>".into(),
        text((16.0, 48.0), "start", GREY, &work),
        text(((LEFT + RIGHT) / 2.0, BOTTOM + 42.0), "middle", GREY, "datagrams lost in each direction"),
    ];
    for rate in (0..=most_rate).step_by(RATE_STEP) {
        parts.push(format!("<path d='M{LEFT} {:.1}H{RIGHT}' stroke='#dde1e6'/>", y(rate as f64)));
        parts.push(text((LEFT - 12.0, y(rate as f64) + 4.0), "end", GREY, &rate.to_string()));
    }
    parts.extend(points.iter().map(|&(loss, _)| text((x(loss), BOTTOM + 20.0), "middle", GREY, &format!("{loss}%"))));
    for (place, (contender, colour)) in Contender::BOTH.iter().zip(COLOURS).enumerate() {
        let curve: Vec<_> = points.iter().map(|(loss, rates)| (x(*loss), y(rates[place]))).collect();
        let corners = curve.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ");
        parts.push(format!("<polyline points='{corners}' fill='none' stroke='{colour}' stroke-width='2.5'/>"));
        parts.extend(curve.iter().map(|(x, y)| format!("<circle cx='{x:.1}' cy='{y:.1}' r='4' fill='{colour}'/>")));
        parts.extend(curve.last().map(|(x, y)| text((x + 12.0, y + 4.0), "start", colour, &contender.to_string())));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn text((x, y): (f64, f64), anchor: &str, colour: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}' fill='{colour}'>{words}</text>")
}
