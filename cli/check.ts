import type TS from 'typescript';
import type { AppModel } from './app/app-model.js';
import { ts } from './app/compiler.js';
import { compareLocations, locationOf } from './app/syntax.js';
import { RULES } from './findings.js';
import { pluralize, escapeControlChars } from './text.js';

const IGNORE_COMMENT = /(?:\/\/|\/\*|^\s*\*).*\btyped-events-ignore\b(.*)/;

export function check(
  app: AppModel,
  { json }: { json?: boolean },
): { output: string; hasFindings: boolean } {
  const findings = Object.entries(RULES)
    .flatMap(([rule, find]) =>
      find(app)
        .filter(({ node }) => !isSilenced(node, rule))
        .map(({ node, message }) => ({ rule, ...locationOf(node), message })),
    )
    .sort(compareLocations);
  const hasFindings = findings.length > 0;
  if (json) return { output: `${JSON.stringify({ findings }, null, 2)}\n`, hasFindings };
  const lines = findings.map(({ rule, file, line, message }) =>
    escapeControlChars(`${file}:${line}  ${rule}  ${message}`),
  );
  const summary = `${pluralize(findings.length, 'finding')} in ${pluralize(app.events.length, 'event')}.`;
  return { output: [...lines, ...(hasFindings ? [''] : []), summary, ''].join('\n'), hasFindings };
}

/**
 * Whether a `typed-events-ignore` comment suppresses this rule at the node. The comment may end the
 * node's line, be on the line above, or be above the decorators of a class.
 */
function isSilenced(node: TS.Node, rule: string): boolean {
  const file = node.getSourceFile();
  const starts = file.getLineStarts();
  const lineText = (line: number): string =>
    line < 1 ? '' : file.text.slice(starts[line - 1], starts[line]);
  const whole = ts.isClassLike(node.parent) ? node.parent : node;
  const above = [node, whole].map((each) => lineText(locationOf(each).line - 1));
  return [
    lineText(locationOf(node).line),
    ...above.filter((text) => /^\s*(\/\/|\/?\*)/.test(text)),
  ].some((text) => {
    const rest = IGNORE_COMMENT.exec(text)?.[1];
    if (rest === undefined) return false;
    const rules = Object.keys(RULES).filter((each) => rest.includes(each));
    return rules.length === 0 ? !/^\s+\w+-\w+/.test(rest) : rules.includes(rule);
  });
}
