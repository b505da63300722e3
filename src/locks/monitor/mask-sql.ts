// Postgres cuts a long statement short, so each kind of literal may also end with the text.
const TOKENS = new RegExp(
  [
    /"[^"]*"?/, // a quoted name
    /[eE]'(?:[^'\\]|\\[^]?|'')*'?/,
    /'(?:[^']|'')*'?/,
    /\$(?<tag>[\p{L}_][\p{L}\d_]*|)\$[^]*?(?:\$\k<tag>\$|$)/u,
    /--[^\n]*|\/\*[^]*?(?:\*\/|$)/,
    /[\p{L}_$][\p{L}\d_$]*/u, // a name, or a parameter such as $1
    /\d[\w.]*/,
  ]
    .map(({ source }) => source)
    .join('|'),
  'gu',
);

/** Replaces strings and numbers, which may be a job's data, with `?`, and drops comments. */
export function maskSql(sql: string): string {
  return sql.replace(TOKENS, (token: string, tag: string | undefined) => {
    if (token.startsWith('--') || token.startsWith('/*')) return '';
    return tag !== undefined || /^([eE]?'|\d)/.test(token) ? '?' : token;
  });
}
