const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const DAY = '(?:mon|tue|wed|thu|fri|sat|sun)';
const LONG_DAY = '(?:mon|tues|wednes|thurs|fri|satur|sun)day';
const MONTH = `(?<month>${MONTHS.join('|')})`;
const TIME = '(?<hour>[01]\\d|2[0-3]):(?<minute>[0-5]\\d):(?<second>[0-5]\\d|60)';

/** The three forms of RFC 9110 §5.6.7. A cache reads them in any letter case (RFC 9111 §4.2). */
const FORMS = [
  `${DAY}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} gmt`,
  `${LONG_DAY}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} gmt`,
  `${DAY} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map((form) => new RegExp(`^${form}$`));

/** A year of two digits is the latest such year that is at most fifty years ahead. */
function fullYear(digits: string): number {
  if (digits.length === 4) return Number(digits);
  const latest = new Date().getUTCFullYear() + 50;
  return latest - ((latest - Number(digits)) % 100);
}

/** Seconds since 1970, or NaN for what is not an HTTP date. `Date.parse` would take "0" for the year 2000. */
export function parseHttpDate(text: string | undefined): number {
  const lower = text?.trim().toLowerCase() ?? '';
  for (const form of FORMS) {
    const parts = form.exec(lower)?.groups;
    if (!parts) continue;
    const date = new Date(0);
    date.setUTCFullYear(fullYear(parts.year as string), MONTHS.indexOf(parts.month as string), Number(parts.day));
    if (date.getUTCDate() !== Number(parts.day)) break;
    return date.setUTCHours(Number(parts.hour), Number(parts.minute), Number(parts.second)) / 1000;
  }
  return Number.NaN;
}
