//! The overlay against a plain vector, through commits and crashes.

use super::*;

fn view(base: &[u8], layers: &[Arc<Layer>]) -> Vec<u8> {
    let mut image = base.to_vec();
    image.resize(layers.last().unwrap().size() as usize, 0);
    for (range, source) in sources(layers, 0..image.len() as u64) {
        let part = &mut image[range.start as usize..range.end as usize];
        match source {
            Source::Layer(layer) => layer.read(range.start, part).unwrap(),
            Source::Zeros => part.fill(0),
            Source::Base => {}
        }
    }
    image
}

#[test]
fn random_changes_commits_and_crashes_agree_with_a_model() {
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let folder = tempfile::tempdir().unwrap();
        let mut base: Vec<u8> = (0..20_000).map(|_| random.u8(1..)).collect();
        let (mut model, mut numbers) = (base.clone(), vec![Overlay::FIRST]);
        // Every state since the last flush: after a crash, each byte is from one of them.
        let mut since_flush = vec![model.clone()];
        Overlay::create(folder.path(), base.len() as u64).unwrap();
        let mut overlay = Overlay::open(folder.path(), &numbers).unwrap();
        for step in 0..150 {
            let start = random.usize(..model.len());
            let end = random.usize(start..=model.len().min(start + 9000));
            match random.u8(..16) {
                0..6 => {
                    model[start..end].fill(random.u8(1..));
                    overlay.write(start as u64, &model[start..end]).unwrap();
                }
                6..8 => {
                    model[start..end].fill(0);
                    overlay.zero(start as u64..end as u64);
                }
                8 => {
                    model.resize(random.usize(1..30_000), 0);
                    overlay.set_len(model.len() as u64);
                }
                9..11 => {
                    overlay.flush().unwrap();
                    since_flush.clear();
                }
                11..14 => {
                    // Some commits crash when they have saved the numbers, and some are refused.
                    let crash_at = random.usize(..6);
                    let mut saves = 0..;
                    let frozen = overlay.freeze(|saved| {
                        numbers = saved;
                        if saves.next() == Some(crash_at) { Err(io::Error::other("crash")) } else { Ok(()) }
                    });
                    match frozen {
                        Ok(frozen) if random.bool() => {
                            base = view(&base, &[frozen]);
                            assert!(base == model, "seed {seed}, step {step}");
                            numbers.remove(0);
                            overlay.drop_published();
                        }
                        Ok(_) => assert_eq!(numbers.len(), 2),
                        Err(_) => overlay = Overlay::open(folder.path(), &numbers).unwrap(),
                    }
                    since_flush.clear();
                }
                _ => {
                    overlay = Overlay::open(folder.path(), &numbers).unwrap();
                    model = view(&base, &overlay.layers());
                    let was_there = |(at, byte)| since_flush.iter().any(|state| state.get(at) == Some(byte));
                    assert!(model.iter().enumerate().all(was_there), "seed {seed}, step {step}");
                    assert_eq!(model.len(), since_flush[0].len());
                    since_flush.clear();
                }
            }
            since_flush.push(model.clone());
            assert!(view(&base, &overlay.layers()) == model, "seed {seed}, step {step}");
        }
    }
}

#[test]
fn a_record_that_is_surely_unchanged_leaves_the_overlay_in_use() {
    let folder = tempfile::tempdir().unwrap();
    Overlay::create(folder.path(), 10).unwrap();
    let overlay = Overlay::open(folder.path(), &[Overlay::FIRST]).unwrap();
    // A folder in the way of the draft fails before the rename; one in the way of the record, at it.
    for (name, obstacle, goes_on) in [("a.json", "a.new", true), ("b.json", "b.json", false)] {
        std::fs::create_dir(folder.path().join(obstacle)).unwrap();
        assert!(overlay.freeze(|_| crate::disk::replace(&folder.path().join(name), b"").map(drop)).is_err());
        assert_eq!(overlay.write(0, b"new").and_then(|()| overlay.flush()).is_ok(), goes_on);
    }
}
