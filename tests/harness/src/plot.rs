//! Draws the benchmarks' figures, as SVG files in `docs/plots`.

use std::fs;
use std::path::{Path, PathBuf};

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const SIZE: (u32, u32) = (760, 380);
const FONT: &str = "sans-serif";
/// Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
];

fn path_of(name: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/plots");
    fs::create_dir_all(&directory).unwrap();
    println!("drawing docs/plots/{name}.svg");
    directory.join(name).with_extension("svg")
}

/// A horizontal bar for each ratio, with a line at 1.
pub fn ratios(name: &str, title: &str, ratios: &[(String, f64)]) {
    let (path, count) = (path_of(name), ratios.len() as f64);
    let area = SVGBackend::new(&path, SIZE).into_drawing_area();
    area.fill(&WHITE).unwrap();
    let greatest = ratios.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(&area);
    chart.caption(title, (FONT, 20)).margin(12).margin_left(360);
    let mut chart = chart.build_cartesian_2d(0.0..greatest * 1.15, 0.0..count).unwrap();
    for (row, (label, ratio)) in ratios.iter().enumerate() {
        let middle = count - row as f64 - 0.5;
        let bar = Rectangle::new([(0.0, middle - 0.35), (*ratio, middle + 0.35)], COLOURS[0].filled());
        chart.draw_series([bar]).unwrap();
        let texts = [(label.clone(), 0.0, -8, HPos::Right), (format!("{ratio:.2}×"), *ratio, 6, HPos::Left)];
        for (text, at, gap, side) in texts {
            let (x, y) = chart.backend_coord(&(at, middle));
            let style = TextStyle::from((FONT, 16)).pos(Pos::new(side, VPos::Center));
            area.draw_text(&text, &style, (x + gap, y)).unwrap();
        }
    }
    chart.draw_series(LineSeries::new([(1.0, 0.0), (1.0, count)], BLACK)).unwrap();
    area.present().unwrap();
}

/// A line for each series, over the same `steps`, on a logarithmic scale.
pub fn lines(name: &str, title: &str, steps: &[String], series: &[(String, Vec<f64>)]) {
    let (path, values) = (path_of(name), || series.iter().flat_map(|(_, values)| values).copied());
    let area = SVGBackend::new(&path, SIZE).into_drawing_area();
    area.fill(&WHITE).unwrap();
    let (area, legend) = area.split_horizontally(SIZE.0 - 230);
    let scale = (values().fold(f64::MAX, f64::min) / 1.3..values().fold(0.0, f64::max) * 1.3).log_scale();
    let mut chart = ChartBuilder::on(&area);
    chart.caption(title, (FONT, 20)).margin(12).x_label_area_size(30).y_label_area_size(60);
    let mut chart = chart.build_cartesian_2d((0..steps.len() - 1).into_segmented(), scale).unwrap();
    let step = |at: &SegmentValue<usize>| match at {
        SegmentValue::CenterOf(number) => steps[*number].clone(),
        _ => String::new(),
    };
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().light_line_style(TRANSPARENT).label_style((FONT, 15));
    mesh.x_label_formatter(&step).y_label_formatter(&|value| format!("{}", *value as f32)).draw().unwrap();
    for ((label, values), (colour, row)) in series.iter().zip(COLOURS.into_iter().zip(0..)) {
        let points =
            values.iter().enumerate().map(|(number, value)| (SegmentValue::CenterOf(number), *value));
        chart.draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3)).unwrap();
        legend.draw_text(label, &(FONT, 16).into_font().color(&colour), (0, 60 + 24 * row)).unwrap();
    }
    area.present().unwrap();
}
