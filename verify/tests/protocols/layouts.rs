//! Workers of the first release share segments with today's daemon, so the same operations must
//! leave the same bytes.

use shm_registers::Memory;
use snapshot::{Protocol, Shape};
use verify::sim::Sim;

const SHAPE: Shape = Shape { processes: 5, components: 3, value_bytes: 24 };

/// What the first release gives: each protocol's footprint, and the digest of its memory.
const RELEASED: &[(&str, u64, u64)] = &[
    ("stamped", 7040, 0x3144c3dfa143d2a6),
    ("afek", 2432, 0xc5b57656ea96c97e),
    ("imbs-raynal", 3456, 0xc48a0c508e697959),
    ("kirousis", 1600, 0xe8202e567b94380d),
    ("kirousis-regular", 2688, 0xb4fbd898e4b91a6b),
    ("doba-basic", 3392, 0x8171c86fac8bd2b6),
    ("doba-obstruction-free", 3520, 0x9e8f0d32b5d8eea7),
    ("doba-announce", 3328, 0xf8974c7a8a300929),
    ("doba-multi-writer", 3648, 0x210e7d3cf07ed0ef),
    ("doba-multi-scanner", 7296, 0xcac950f91a015256),
    ("anderson", 28672, 0x7409824fb3ec8e59),
    ("lattice-inoue", 11456, 0x07d4173036e677ea),
    ("attiya-rachman", 9472, 0xa420dc14a582bda6),
    ("israeli-fast-scan", 8832, 0xce4d1625e536983b),
    ("israeli-fast-update", 30272, 0xeb295c7ef2945f57),
    ("neiger-singh", 2240, 0x6d8adf1c4ba47709),
    ("neiger-singh-halved", 2240, 0x9a6b4bb6b49c9d6d),
    ("neiger-singh-history", 4032, 0x581fd1a7eecb3f9a),
    ("one-register", 2176, 0xb381113b41ba52d6),
    ("bf-phased", 4608, 0xbbe897512dfa21f1),
    ("bf-phased-packed", 3136, 0x835672d1c4ed89b1),
    ("bf-phased-process", 14080, 0x2de5bc88f18f20cc),
    ("bf-tree", 5184, 0xaaf10fa3c1594b90),
    ("bf-tree-process", 7744, 0xc846814478274caf),
    ("bf-hybrid", 5696, 0x440cd81b513e6829),
    ("bf-hybrid-process", 11648, 0xaa770d3043a205d1),
];

/// FNV-1a.
fn digest(bytes: &[u8]) -> u64 {
    let mix = |sum: u64, &byte: &u8| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix)
}

fn memory_after_a_few_operations(protocol: &Protocol) -> Vec<u8> {
    let footprint = protocol.footprint(SHAPE).unwrap();
    let sim = Sim::new(footprint);
    protocol.init(&sim.memory(), SHAPE).unwrap();
    let join = |process| protocol.join(sim.memory(), SHAPE, process).unwrap();
    for round in 1..=4 {
        for component in 0..SHAPE.components {
            join(component).update(component, &vec![round; 5 + component]).unwrap();
        }
        // Its scans take other numbers than the first release's. `errata` runs both kinds together.
        if protocol.facts().name != "doba-obstruction-free" {
            join(SHAPE.processes - 1).scan(&mut vec![Vec::new(); SHAPE.components]).unwrap();
        }
    }
    let mut bytes = vec![0; footprint as usize];
    sim.memory().read(0, &mut bytes).unwrap();
    bytes
}

#[test]
fn every_released_protocol_leaves_the_bytes_that_it_always_did() {
    for &(name, footprint, released) in RELEASED {
        let bytes = memory_after_a_few_operations(&name.parse().unwrap());
        assert_eq!(bytes.len() as u64, footprint, "{name}");
        assert_eq!(digest(&bytes), released, "{name}");
    }
}
