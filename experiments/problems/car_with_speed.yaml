# The car of configs/car.yaml, with its speed for a fourth axis. Facing the origin from afar, u(0) is the distance less
# speed + 1/4.
problem:
  kind: hjb
  domain: {x: [-3, 3], y: [-3, 3], heading: [0, 2*pi], speed: [0.5, 1.5]}
  boundary: {x: open, y: open, heading: periodic, speed: open}
  horizon: 1
  viscosity: 0
  controls: {turn: [-1, 1], push: [-0.5, 0.5]}
  drift: {x: speed*cos(heading), y: speed*sin(heading), heading: turn, speed: push}
  control_cost: 0
  terminal_cost: norm(x, y)
