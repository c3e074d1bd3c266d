//! Measures the asynchronous protocols, and prints the tables of `docs/protocols.md`.
//!
//!     cargo run --release -p verify --example costs

use std::error::Error;
use std::time::{Duration, Instant};

use shm_registers::Place;
use snapshot::catalogue::{Model, Steps};
use snapshot::{Protocol, Shape};
use verify::explore::{Measured, measure_steps};

const VALUE_BYTES: usize = 64;
const TIME_FOR_EACH: Duration = Duration::from_millis(500);

fn main() -> Result<(), Box<dyn Error>> {
    for n in [4, 40] {
        println!("\nn = m = {n}\n");
        println!("| Protocol | Alone | Raced | Our bound | Update µs | Scan µs | KiB |");
        println!("|---|--:|--:|--:|--:|--:|--:|");
        let shape = Shape { processes: n, components: n, value_bytes: VALUE_BYTES };
        for protocol in Protocol::all().filter(|it| it.facts().model == Model::Asynchronous) {
            let Measured { alone, raced } =
                measure_steps(&protocol, n).map_err(|failure| failure.to_string())?;
            let [alone, raced, bound] = [alone, raced, protocol.bounds(shape)?]
                .map(|Steps { update, scan }| format!("{update} / {scan}"));
            let [update, scan] = microseconds(&protocol, shape)?;
            let space = protocol.footprint(shape)?.div_ceil(1024);
            println!(
                "| `{protocol}` | {alone} | {raced} | {bound} | {update:.2} | {scan:.2} | {space} |"
            );
        }
    }
    Ok(())
}

/// The median time of an update and of a scan, when one thread updates each component and scans.
fn microseconds(protocol: &Protocol, shape: Shape) -> Result<[f64; 2], Box<dyn Error>> {
    let place = Place::Named(format!("snapshot-costs-{}", std::process::id()));
    let segment = protocol.create(&place, shape)?;
    place.remove()?;
    let handles = (0..shape.processes).map(|process| protocol.attach(&segment, shape, process));
    let mut handles = handles.collect::<Result<Vec<_>, _>>()?;
    let mut view = vec![Vec::new(); shape.components];
    let mut samples = [Vec::new(), Vec::new()];
    let began = Instant::now();
    while began.elapsed() < TIME_FOR_EACH {
        let start = Instant::now();
        for (component, handle) in handles.iter_mut().enumerate() {
            handle.update(component, &[1; VALUE_BYTES])?;
        }
        let updated = Instant::now();
        handles[shape.processes - 1].scan(&mut view)?;
        samples[1].push(updated.elapsed());
        samples[0].push((updated - start) / shape.components as u32);
    }
    Ok(samples.map(|mut times| {
        times.sort_unstable();
        times[times.len() / 2].as_secs_f64() * 1e6
    }))
}
