//! `ctl protocols`.

use anyhow::Result;
use serde_json::json;
use snapshot::Protocol;
use snapshot::catalogue::Facts;

use crate::context::Context;
use crate::show;

pub fn run(context: &Context) -> Result<()> {
    let catalogue: Vec<_> = Protocol::all().map(|protocol| protocol.facts()).collect();
    let data: Vec<_> = catalogue.iter().map(|facts| data(facts)).collect();
    context.print(&json!({ "protocols": data }), || text(&catalogue))
}

fn data(facts: &Facts) -> serde_json::Value {
    json!({
        "name": facts.name,
        "model": facts.model.to_string(),
        "writers": facts.writers.to_string(),
        "scanners": facts.scanners.to_string(),
        "progress": facts.progress.to_string(),
        "update": facts.update,
        "scan": facts.scan,
        "source": facts.source,
        "base": facts.base,
        "parameter": facts.parameter,
        "limits": facts.limits,
    })
}

fn text(catalogue: &[&Facts]) -> String {
    let row = |facts: &&Facts| {
        let Facts { name, model, writers, scanners, progress, update, scan, .. } = facts;
        [name as &dyn ToString, model, writers, scanners, progress, update, scan]
            .map(ToString::to_string)
    };
    let mut text = show::table(
        ["NAME", "MODEL", "WRITERS", "SCANNERS", "PROGRESS", "UPDATE STEPS", "SCAN STEPS"],
        catalogue.iter().map(row),
    );
    text += "\n\nSteps are the sources' bounds, for n processes and m components.";
    // Neighbours with the same note share it.
    for same in catalogue.chunk_by(|a, b| note(a) == note(b)) {
        if let note @ [_, ..] = &note(same[0])[..] {
            let names: Vec<_> = same.iter().map(|facts| facts.name).collect();
            text += &format!("\n\n{}\n  {}", names.join(", "), note.join("\n  "));
        }
    }
    text
}

fn note(facts: &Facts) -> Vec<String> {
    let limits = Some(facts.limits.to_owned()).filter(|limits| !limits.is_empty());
    let base = facts.base.map(|base| format!("The base is {base}. NAME/BASE chooses another."));
    let parameter = facts.parameter.map(|letter| format!("NAME:NUMBER sets {letter}."));
    [limits, base, parameter].into_iter().flatten().collect()
}
