//! Runs the same work on several servers in turns, and reports it against the stock server.

use crate::{
    contender::{Contender, Kind},
    harness::server::Dsi,
    report::{Spread, at_most, row, table},
    usage::Usage,
};

/// The stock server and the one that the targets are for.
pub(crate) const PAIR: &[Kind] = &[Kind::Stock, Kind::Ours(Dsi::Blob)];

pub(crate) struct Races {
    rounds: usize,
}

impl Races {
    pub(crate) fn new(rounds: u32) -> Self {
        let columns =
            ["Work", "Server", "Seconds", "Time / stock", "Target", "Server CPU seconds", "Peak MiB"];
        table(&format!("Beside the stock server, {rounds} rounds"), 2, &columns);
        Self { rounds: rounds as usize }
    }

    /// `turn` gets a new, empty server, and whether to read back what it stores. It gives a result
    /// for each of `steps`: a name and its target. `kinds` begin with [`PAIR`].
    pub(crate) fn run<const N: usize>(
        &self,
        kinds: &[Kind],
        steps: [(&str, f64); N],
        turn: impl Fn(&mut Contender, bool) -> [Usage; N],
    ) {
        self.run_with_allowance(kinds, steps, 0.0, turn);
    }

    /// Like [`Self::run`], with targets that allow `extra_seconds` on top of their ratio.
    pub(crate) fn run_with_allowance<const N: usize>(
        &self,
        kinds: &[Kind],
        steps: [(&str, f64); N],
        extra_seconds: f64,
        turn: impl Fn(&mut Contender, bool) -> [Usage; N],
    ) {
        let mut turns = vec![Vec::new(); kinds.len()];
        for round in 0..self.rounds {
            // Each round starts with another server.
            for index in (round..round + kinds.len()).map(|index| index % kinds.len()) {
                turns[index].push(turn(&mut Contender::start(kinds[index]), round == 0 && index > 0));
            }
        }
        for (step, (work, target)) in steps.into_iter().enumerate() {
            let spread = |turns: &[[Usage; N]], of: fn(&Usage) -> f64| -> Spread {
                turns.iter().map(|turn| of(&turn[step])).collect()
            };
            let stock = spread(&turns[0], |usage| usage.seconds).median();
            let target = target + extra_seconds / stock;
            // The queue plays no part in a download.
            for (kind, turns) in
                kinds.iter().zip(&turns).filter(|(kind, _)| step == 0 || **kind != Kind::ShallowQueue)
            {
                let (seconds, cpu) =
                    (spread(turns, |usage| usage.seconds), spread(turns, |usage| usage.cpu_seconds));
                let (measured, is_judged) = (seconds.median() / stock, *kind == PAIR[1]);
                let peak = turns.iter().map(|turn| turn[step].peak_bytes >> 20).max().unwrap();
                let only = |is_shown: bool, text: String| if is_shown { text } else { String::new() };
                row(&[
                    &only(*kind == Kind::Stock, work.to_owned()),
                    kind,
                    &seconds,
                    &only(*kind != Kind::Stock, format!("{measured:.2}")),
                    &only(is_judged, at_most(target, measured)),
                    &format!("{:.2}", cpu.median()),
                    &peak,
                ]);
            }
        }
    }
}
