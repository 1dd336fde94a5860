import { existsSync } from 'node:fs';
import { posix } from 'node:path';
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { NEW_PACKAGE } from '../app/libraries.js';
import { type CodeStyle, styleOf } from './text-edits.js';
import type { EventMapEntry, EventArgument } from './event-type-inferrer.js';
import { importSourcesOf, TypePrinter } from './type-printer.js';

const LOOSE_TYPE = '(...args: any[]) => any';

/** The file that `migrate` adds, with `AppEvents` in it. */
export class EventsFile {
  readonly path: string;
  readonly style: CodeStyle;
  /** The event that each line of the latest text declares. */
  readonly eventAtLine = new Map<number, string>();
  private readonly sources: ReturnType<typeof importSourcesOf>;

  /** @param importingFile The file beside which it goes, and which imports it. */
  constructor(
    private readonly app: AppModel,
    readonly importingFile: TS.SourceFile,
  ) {
    const pathOf = (count: number): string =>
      posix.join(posix.dirname(importingFile.fileName), `app${count > 1 ? count : ''}.events.ts`);
    let count = 1;
    while (existsSync(pathOf(count))) count++;
    this.path = pathOf(count);
    this.style = styleOf(importingFile);
    this.sources = importSourcesOf(app);
  }

  /** @param extra The imports and statements of a module that several files share. */
  text(
    entries: ReadonlyMap<string, EventMapEntry>,
    isOpen: boolean,
    extra: { imports: string[]; lines: string[] },
  ): string {
    const { literal, semicolon, indent, newline } = this.style;
    const printer = new TypePrinter(this.app, this.path, this.style, this.sources);
    const members = [...entries].map(
      ([name, entry]) =>
        `${indent.repeat(2)}${literal(name)}: ${printEntry(entry, printer)}${semicolon}`,
    );
    // A file without any import or export would replace the package's types instead of adding to them.
    const own = `import type {${isOpen ? ' OpenEvents ' : ''}} from ${literal(NEW_PACKAGE)}${semicolon}`;
    const imports = [...extra.imports, ...printer.imports()];
    const head = [
      ...(isOpen || imports.length === 0 ? [own] : []),
      ...imports,
      '',
      `declare module ${literal(NEW_PACKAGE)} {`,
      `${indent}interface AppEvents${isOpen ? ' extends OpenEvents' : ''} {`,
    ];
    this.eventAtLine.clear();
    for (const [index, name] of [...entries.keys()].entries())
      this.eventAtLine.set(head.length + index + 1, name);
    return [...head, ...members, `${indent}}`, '}', ...extra.lines, ''].join(newline);
  }
}

function printEntry(entry: EventMapEntry, printer: TypePrinter): string {
  if ('conflict' in entry) return LOOSE_TYPE;
  const typeOf = ({ types }: EventArgument): string =>
    [...new Set(types.map((type) => printer.print(type)))].join(' | ') || 'any';
  const { eventArguments, hasResult } = entry;
  const parameters = eventArguments
    .map(
      (slot, index) =>
        `${index === 0 ? 'payload' : `arg${index + 1}`}${slot.isOptional ? '?' : ''}: ${typeOf(slot)}`,
    )
    .join(', ');
  if (hasResult) return `(${parameters}) => any`;
  if (eventArguments.length === 0) return 'void';
  // In a map, a tuple stands for an argument list, a function for a listener, and `void` for nothing.
  const [{ types, isOptional }] = eventArguments as [EventArgument];
  const isAmbiguous = types.some(
    (type) => type.getProperty('0') || type.getCallSignatures().length > 0,
  );
  return eventArguments.length > 1 || isOptional || isAmbiguous
    ? `[${parameters}]`
    : typeOf(eventArguments[0]!);
}
