// The surrogate's answers, from a table or by interpolation. See approximation.py.
// A "setting" is an array with the step of each control.
"use strict";

function unpack({ kind, bytes }) {
  const types = { u1: Uint8Array, u2: Uint16Array, f4: Float32Array, f8: Float64Array };
  const text = atob(bytes);
  const raw = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) raw[i] = text.charCodeAt(i);
  return new types[kind](raw.buffer);
}

// A function from a setting to a row of numbers, as in interpolation.py.
function interpolator(fit) {
  const [steps, weights, means, units, least] = [
    fit.centres, fit.weights, fit.means, fit.units, fit.least,
  ].map(unpack);
  const controls = fit.coordinates.length;
  const pointOf = (setting) => fit.coordinates.flatMap((rows, j) => rows[setting[j]]);
  const centres = [];
  for (let at = 0; at < steps.length; at += controls) {
    centres.push(pointOf(steps.subarray(at, at + controls)));
  }
  return (setting) => {
    const point = pointOf(setting);
    const sums = Array.from(means);
    centres.forEach((centre, i) => {
      let square = 0;
      for (let k = 0; k < point.length; k++) square += (point[k] - centre[k]) ** 2;
      const r = Math.sqrt(square);
      const kernel = (1 + r + square / 3) * Math.exp(-r);
      for (let k = 0; k < sums.length; k++) sums[k] += kernel * weights[i * sums.length + k];
    });
    return sums.map((sum, k) => Math.max(units[k] * Math.sinh(sum), least[k]));
  };
}

// These two make functions from a setting to its row of numbers, or to null if outside.

function tableRows(data) {
  const table = unpack(data.table);
  const outside = unpack(data.outside);
  const width = table.length / outside.length;
  return (setting) => {
    const row = setting.reduce((at, step, j) => at * data.controls[j].values.length + step, 0);
    return outside[row] ? null : Array.from(table.subarray(row * width, (row + 1) * width));
  };
}

function interpolatedRows(data) {
  const numbers = interpolator(data.numbers);
  const outside = unpack(data.outside);
  return (setting) => {
    const cell = data.cells.reduce((at, own, j) => at * (own.at(-1) + 1) + own[setting[j]], 0);
    if (outside[cell]) return null;
    return numbers(setting).map((x, k) => (data.whole.includes(k) ? Math.round(x) : x));
  };
}

// A function from a setting to each output's {value, low, high, quantiles}, or to null.
function answerer(data) {
  const rowOf = data.table ? tableRows(data) : interpolatedRows(data);
  return (setting) => {
    const row = rowOf(setting);
    return row && data.outputs.map(({ shares }) => {
      const [value, low, high, ...quantiles] = row.splice(0, 3 + shares.length);
      return { value, low: Math.min(low, value), high: Math.max(high, value), quantiles };
    });
  };
}
