import type TS from 'typescript';
import { escapeText } from '../../lib/core/shared.js';
import { ts } from '../app/compiler.js';

interface Edit {
  readonly start: number;
  readonly end: number;
  readonly text: string;
}

/** A file's formatting conventions, so that generated code matches the existing code. */
export interface CodeStyle {
  readonly newline: string;
  readonly indent: string;
  readonly semicolon: string;
  /** Formats text as a string literal with the file's quote style. */
  literal(text: string): string;
}

export function styleOf(file: TS.SourceFile): CodeStyle {
  const imported = file.statements.find(ts.isImportDeclaration);
  const quote = imported?.moduleSpecifier.getText()[0] ?? /['"]/.exec(file.text)?.[0] ?? "'";
  const escaped = (text: string): string =>
    escapeText(text).replace(/\\.|'/g, (each) =>
      quote === '"' ? each : each === "'" ? "\\'" : each.replace('\\"', '"'),
    );
  return {
    newline: /\r\n|\n|\r/.exec(file.text)?.[0] ?? '\n',
    indent: /^(\t| {2,})[^\s*]/m.exec(file.text)?.[1] ?? '  ',
    semicolon: imported?.getText().endsWith(';') === false ? '' : ';',
    literal: (text) => `${quote}${escaped(text)}${quote}`,
  };
}

/** Collects text edits for an app's files. All positions refer to the original text. */
export class TextEdits {
  private readonly byFile = new Map<TS.SourceFile, Edit[]>();

  get files(): TS.SourceFile[] {
    return [...this.byFile.keys()];
  }

  replace(node: TS.Node, text: string): void {
    this.splice(node, node.getStart(), node.end, text);
  }

  insertBefore(node: TS.Node, text: string): void {
    this.splice(node, node.getStart(), node.getStart(), text);
  }

  insertAfter(node: TS.Node, text: string): void {
    this.splice(node, node.end, node.end, text);
  }

  /** Casts an expression, and adds the parentheses that the cast needs. */
  cast(node: TS.Expression, type: string): void {
    const { parent } = node;
    const isSimple = ts.isLeftHandSideExpression(node);
    const isOperand = ts.isAwaitExpression(parent) || ts.isPropertyAccessExpression(parent);
    const opening = (isOperand ? '(' : '') + (isSimple ? '' : '(');
    if (opening) this.insertBefore(node, opening);
    this.insertAfter(node, `${isSimple ? '' : ')'} as ${type}${isOperand ? ')' : ''}`);
  }

  /** Inserts a line above the line on which the node starts. */
  insertLineBefore(node: TS.Node, line: string): void {
    const file = node.getSourceFile();
    const start = node.getStart() - file.getLineAndCharacterOfPosition(node.getStart()).character;
    this.splice(file, start, start, `${line}${styleOf(file).newline}`);
  }

  /** Inserts a line below a statement, after any trailing line comment. */
  insertLineAfter(statement: TS.Node, line: string): void {
    const file = statement.getSourceFile();
    const end =
      statement.end + (/^[ \t]*\/\/.*/.exec(file.text.slice(statement.end))?.[0].length ?? 0);
    this.splice(file, end, end, `${styleOf(file).newline}${line}`);
  }

  /**
   * Removes a statement or a list item with its comma, and the whole line if nothing else is left.
   */
  remove(node: TS.Node): void {
    const { text } = node.getSourceFile();
    const comma = /^\s*,/.exec(text.slice(node.end))?.[0] ?? '';
    const start = node.getStart();
    const end = node.end + comma.length;
    const indent = /(?<=^|[\r\n])[ \t]*$/.exec(text.slice(Math.max(0, start - 200), start))?.[0];
    const [rest, newline] = /^[ \t]*(\r\n|\n|\r)?/.exec(text.slice(end))!;
    if (indent !== undefined && newline)
      return this.splice(node, start - indent.length, end + rest.length, '');
    if (comma && !newline) return this.splice(node, start, end + rest.length, '');
    // For the last item of a single-line list, remove the preceding comma too.
    const lead = (comma ? /[ \t]*$/ : /,?[ \t]*$/).exec(
      text.slice(Math.max(0, start - 200), start),
    )![0];
    this.splice(node, start - lead.length, end, '');
  }

  /**
   * Replaces a range of the node's file. If edits overlap, the edit that starts first wins the
   * overlap.
   */
  splice(node: TS.Node, start: number, end: number, text: string): void {
    const file = node.getSourceFile();
    const edits = this.byFile.get(file) ?? [];
    if (edits.some((each) => each.start === start && each.end === end && each.text === text))
      return;
    edits.push({ start, end, text });
    this.byFile.set(
      file,
      edits.sort(
        (one, other) =>
          one.start - other.start ||
          Number(one.end > one.start) - Number(other.end > other.start) ||
          other.end - one.end,
      ),
    );
  }

  textOf(file: TS.SourceFile): string {
    let result = '';
    let consumedUpTo = 0;
    for (const { start, end, text } of this.effectiveEdits(file)) {
      result += file.text.slice(consumedUpTo, start) + text;
      consumedUpTo = end;
    }
    return result + file.text.slice(consumedUpTo);
  }

  /**
   * Maps a position in the edited text back to the original text. A position inside inserted text
   * maps to the start of the edit.
   */
  originalPosition(file: TS.SourceFile, position: number): number {
    let shift = 0;
    for (const { start, end, text } of this.effectiveEdits(file)) {
      if (position < start + shift) break;
      if (position < start + shift + text.length) return start;
      shift += text.length - (end - start);
    }
    return position - shift;
  }

  /** Whether a range of the edited text lies wholly in text that one edit wrote. */
  isWritten(file: TS.SourceFile, position: number, length: number): boolean {
    let shift = 0;
    return this.effectiveEdits(file).some(({ start, end, text }) => {
      const from = start + shift;
      shift += text.length - (end - start);
      return position >= from && position + Math.max(length, 1) <= from + text.length;
    });
  }

  /** The 1-based line number of a node after the edits are applied. */
  editedLineOf(node: TS.Node): number {
    const file = node.getSourceFile();
    const position = node.getStart();
    const breaks = (text: string): number => text.match(/\r\n|\n|\r/g)?.length ?? 0;
    let line = file.getLineAndCharacterOfPosition(position).line + 1;
    for (const { start, end, text } of this.effectiveEdits(file)) {
      if (end <= position) line += breaks(text);
      if (start < position) line -= breaks(file.text.slice(start, Math.min(end, position)));
    }
    return line;
  }

  private effectiveEdits(file: TS.SourceFile): Edit[] {
    let consumedUpTo = 0;
    return (this.byFile.get(file) ?? []).flatMap(({ start, end, text }) => {
      if (start < consumedUpTo && end <= consumedUpTo) return [];
      const edit = { start: Math.max(start, consumedUpTo), end, text };
      consumedUpTo = end;
      return edit;
    });
  }
}
