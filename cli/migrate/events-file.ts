import { existsSync } from 'node:fs';
import { posix } from 'node:path';
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { NEW_PACKAGE } from '../app/libraries.js';
import { type CodeStyle, styleOf } from './text-edits.js';
import type { EventMapEntry, EventArgument } from './event-type-inferrer.js';
import { importSourcesOf, TypePrinter } from './type-printer.js';

const LOOSE_TYPE = '(...args: any[]) => any';

/** The generated `app.events.ts` file, which declares the `AppEvents` interface. */
export class EventsFile {
  readonly path: string;
  readonly style: CodeStyle;
  /** Maps each line number of the last generated text to the event declared on that line. */
  readonly eventAtLine = new Map<number, string>();
  private readonly sources: ReturnType<typeof importSourcesOf>;

  /** @param importingFile The file that imports the events file. Both are in the same folder. */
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

  /**
   * Returns the source text of the events file, which declares `AppEvents`.
   *
   * @param isOpen Whether `AppEvents` also accepts events that it does not declare.
   * @param extra Code to add when several files register the module, and share that registration.
   */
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
    // The file needs at least one import. Otherwise `declare module` would replace the package's
    // types instead of augmenting them.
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
  // `AppEvents` reads a tuple as an argument list, a function as a listener signature and `void` as
  // no arguments. A payload that is itself a tuple or function is therefore wrapped in a tuple.
  const [{ types, isOptional }] = eventArguments as [EventArgument];
  const isAmbiguous = types.some(
    (type) => type.getProperty('0') || type.getCallSignatures().length > 0,
  );
  return eventArguments.length > 1 || isOptional || isAmbiguous
    ? `[${parameters}]`
    : typeOf(eventArguments[0]!);
}
