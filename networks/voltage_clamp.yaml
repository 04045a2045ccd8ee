# The experiment of Hodgkin and Huxley (1952), J. Physiol. 117:500. Each cell is stepped to a voltage of its own.
populations:
  axons: {size: 7, cell: hodgkin_huxley, initial: {v: -65 mV}}
inputs:
  - {target: axons, clamp: {voltage: -65 mV}, stop: 1 ms}
  - {target: axons, clamp: {voltage: {linspace: {start: -50 mV, stop: 70 mV}}}, start: 1 ms, stop: 9 ms}
  - {target: axons, clamp: {voltage: -65 mV}, start: 9 ms}
