import type TS from 'typescript';
import type { AppModel } from './app/app-model.js';
import { ts } from './app/compiler.js';
import { compareLocations, locationOf, ownerOf, type SourceLocation } from './app/syntax.js';
import { RULES, unreadableEmits } from './findings.js';
import { pluralize, escapeControlChars } from './text.js';

const IGNORE_COMMENT = /(?:\/\/|\/\*|^\s*\*).*\btyped-events-ignore\b(.*)/;

/** The rule whose results an emit with an unreadable name puts in doubt. */
const NEVER_EMITTED = 'never-emitted';

interface Finding extends SourceLocation {
  readonly rule: string;
  readonly message: string;
  readonly certain: boolean;
}

export function check(
  app: AppModel,
  { json }: { json?: boolean },
): { output: string; hasFindings: boolean } {
  // The comment may be at the wrapper's caller, or at the library call inside the wrapper.
  const unreadable = unreadableEmits(app)
    .filter(({ at, call }) => ![at, call].some((node) => isSilenced(node, NEVER_EMITTED)))
    .map(({ at }) => at);
  const findings = Object.entries(RULES)
    .flatMap(([rule, find]) => {
      const certain = rule !== NEVER_EMITTED || unreadable.length === 0;
      return find(app, certain)
        .filter(({ node }) => !isSilenced(node, rule))
        .map(({ node, message }): Finding => ({ rule, ...locationOf(node), message, certain }));
    })
    .sort(compareLocations);
  const certain = findings.filter((finding) => finding.certain);
  const uncertain = findings.filter((finding) => !finding.certain);
  const hasFindings = certain.length > 0;
  const emits = [...new Set(unreadable)].map((at) => ({ ...locationOf(at), owner: ownerOf(at) }));
  if (json) {
    const report = { findings, ...(uncertain.length > 0 && { unreadableEmits: emits }) };
    return { output: `${JSON.stringify(report, null, 2)}\n`, hasFindings };
  }
  const summary = `${pluralize(certain.length, 'finding')} in ${pluralize(app.events.length, 'event')}.`;
  const blocks = [
    certain.map(lineOf),
    uncertain.length > 0
      ? [...uncertaintyNote(emits), ...uncertain.map((each) => `  ${lineOf(each)}`)]
      : [],
    [
      uncertain.length > 0
        ? `${summary} ${pluralize(uncertain.length, 'uncertain result')}.`
        : summary,
    ],
  ];
  const texts = blocks
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.map(escapeControlChars).join('\n'));
  return { output: `${texts.join('\n\n')}\n`, hasFindings };
}

function lineOf({ file, line, rule, message }: Finding): string {
  return `${file}:${line}  ${rule}  ${message}`;
}

function uncertaintyNote(emits: readonly (SourceLocation & { owner: string })[]): string[] {
  const places = emits.map(({ owner, file, line }) => `${owner} (${file}:${line})`).join(', ');
  return [
    `The results below are uncertain, because an emit whose name cannot be read may send these events: ${places}.`,
    'If such an emit sends none of them, put "// typed-events-ignore" on the line above the emit.',
  ];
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
