//! Timings and their table.

use std::time::{Duration, Instant};

#[derive(Clone, Debug, Default)]
pub struct Samples(pub Vec<Duration>);

impl Samples {
    pub fn time(&mut self, work: impl FnOnce()) {
        let start = Instant::now();
        work();
        self.0.push(start.elapsed());
    }

    pub fn percentile(&self, percent: usize) -> Duration {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        sorted[(sorted.len() * percent).div_ceil(100) - 1]
    }

    pub fn median(&self) -> Duration {
        self.percentile(50)
    }
}

/// Prints one row each, with the ratio that `ratio` makes of the row's median.
pub fn print_table(heading: &str, rows: &[(&str, Samples)], ratio: impl Fn(Duration) -> f64) {
    println!(
        "{:<34}{:>8}{:>12}{:>12}  {heading}",
        "", "samples", "median", "99th"
    );
    for (name, samples) in rows {
        let (median, tail) = (samples.median(), samples.percentile(99));
        println!(
            "{name:<34}{:>8}{median:>12.2?}{tail:>12.2?}  {:.2}",
            samples.0.len(),
            ratio(median)
        );
    }
}
