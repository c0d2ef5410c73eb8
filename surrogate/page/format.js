// Numbers and tables as text.

// A number with the digits that an answer's interval makes meaningful: its last digit
// stands for at most a twentieth of the half-width.
function numberText(number, { low, high }) {
  if (Number.isNaN(number)) return "unknown";
  if (!Number.isFinite(number)) return number > 0 ? "∞" : "−∞";
  const decimals = Math.ceil(-Math.log10((high - low) / 40));
  const options = decimals > 10 || !Number.isFinite(decimals)
    ? { maximumSignificantDigits: 6 }
    : { minimumFractionDigits: Math.max(decimals, 0), maximumFractionDigits: Math.max(decimals, 0) };
  return number.toLocaleString("en", options);
}

function intervalText(answer) {
  if (answer.low === answer.high) return "no interval";
  return `${numberText(answer.low, answer)} to ${numberText(answer.high, answer)}`;
}

function percent(share) {
  return `${Number((100 * share).toPrecision(6))}%`;
}

// Rows of cells as CSV. Text that a spreadsheet would run as a formula gets a leading
// apostrophe, by the rule of desim/core/io/files.py.
function csvText(rows) {
  const cell = (value) => {
    if (typeof value === "number") return Number.isNaN(value) ? "" : String(value);
    const safe = /^'* *[=+\-@\t\r]/.test(value) ? `'${value}` : value;
    return `"${safe.replaceAll('"', '""')}"`;
  };
  return rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
}
