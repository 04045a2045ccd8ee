# Cell k gets k/2 uA/cm2. The cell of Hodgkin and Huxley (1952) cannot fire slowly: its rate jumps
# from zero to about 50 Hz just above 6 uA/cm2.
populations:
  axons: {size: 41, cell: hodgkin_huxley}
inputs:
  - {target: axons, current: {linspace: {start: 0 uA/cm2, stop: 20 uA/cm2}}}
