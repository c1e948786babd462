# A layer of a silicon tracker: eight staves, each read by one ELMB. Macro: LAYER, its number.
branches:
  "stave{1..8}": {layout: sct_stave, device: "elmb$(LAYER)-$(N)"}
