# A stave of 16 modules on one ELMB. Its power goes off when its cooling stops.
records:
  cooling: {type: bi, desc: Coolant is flowing, states: [Stopped, Flowing], zsv: MAJOR, normal: 1, scan: I/O Intr, io: {port: F, bit: 0}}
  # The whole port, as one bit of it would have to be read before it is written.
  power: {type: bo, desc: Power to its modules, states: [Off, On], io: {port: C}}
interlocks:
  dry: {description: Cooling has stopped, when: "!A", inpa: cooling, steps: [{put: power, value: Off}]}
branches:
  "module{01..16}": {layout: sct_module, macros: {FIRST: "$(=4*($(N)-1))"}}
