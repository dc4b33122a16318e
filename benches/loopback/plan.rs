//! The command line.

use std::time::Duration;

pub const USAGE: &str = "[NAME...] [--rounds N] [--millis N] [--quick] [--chart FILE]";

pub struct Plan {
    /// Of workloads and of tables. None means all.
    pub names: Vec<String>,
    pub rounds: usize,
    /// How long one server is measured in one round.
    pub time: Duration,
    /// How long connections rest before their memory is counted.
    pub rest: Duration,
    pub chart: Option<String>,
}

impl Plan {
    pub fn parse(arguments: Vec<String>) -> Result<Self, String> {
        let (time, rest) = (Duration::from_millis(75), Duration::from_millis(2200));
        let mut plan = Self { names: Vec::new(), rounds: 11, time, rest, chart: None };
        let mut arguments = arguments.into_iter();
        while let Some(word) = arguments.next() {
            let mut number = || {
                let number = arguments.next().and_then(|it| it.parse().ok()).filter(|&it| it > 0);
                number.ok_or(format!("{word} needs a number above 0"))
            };
            match &*word {
                "--rounds" => plan.rounds = number()?,
                "--millis" => plan.time = Duration::from_millis(number()? as u64),
                "--quick" => (plan.rounds, plan.time, plan.rest) = (1, time / 3, Duration::ZERO),
                "--chart" => plan.chart = Some(arguments.next().ok_or("--chart needs a file")?),
                _ => plan.names.push(word),
            }
        }
        Ok(plan)
    }

    pub fn wants(&self, name: &str) -> bool {
        self.names.is_empty() || self.names.iter().any(|it| it == name)
    }
}
