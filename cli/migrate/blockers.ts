import type TS from 'typescript';
import type { SourceNote } from '../findings.js';
import { pluralize } from '../text.js';

/** What a file keeps on the old library: all its emitters, or all its `@OnEvent` decorators. */
export interface FilePart {
  readonly kind: 'emitters' | 'decorators';
  readonly file: TS.SourceFile;
}

/** One line that has to be fixed by hand, and the code that stays on the old library until then. */
interface Blocker {
  readonly reason: string;
  /** The parts that wait for the fix. The line blocks the first part directly. */
  readonly parts: FilePart[];
}

/** Records which line keeps which code on the old library, so that each line is reported once. */
export class Blockers {
  private readonly byNode = new Map<TS.Node, Blocker>();

  add(node: TS.Node, reason: string, part: FilePart): void {
    const blocker = this.byNode.get(node) ?? { reason, parts: [] };
    if (!blocks(blocker, part)) blocker.parts.push(part);
    this.byNode.set(node, blocker);
  }

  /** Records that `part` waits for the same lines as `cause`. */
  addDependent(part: FilePart, cause: FilePart): void {
    for (const blocker of this.byNode.values()) {
      if (blocks(blocker, cause) && !blocks(blocker, part)) blocker.parts.push(part);
    }
  }

  /** The first line to fix before `part` can switch, if any. */
  nodeBlocking(part: FilePart): TS.Node | undefined {
    return [...this.byNode].find(([, blocker]) => blocks(blocker, part))?.[0];
  }

  /** @param partsOfSites For each site on the old library, the part that the site belongs to. */
  notes(partsOfSites: readonly FilePart[]): SourceNote[] {
    return [...this.byNode].map(([node, blocker]) => {
      const count = partsOfSites.filter((part) => blocks(blocker, part)).length;
      const consequence =
        count > 0
          ? `${pluralize(count, 'site')} ${count === 1 ? 'waits' : 'wait'} for this line.`
          : 'Until then, this code stays on the old library.';
      return { node, message: `${blocker.reason} ${consequence}` };
    });
  }
}

function blocks({ parts }: Blocker, { kind, file }: FilePart): boolean {
  return parts.some((part) => part.kind === kind && part.file === file);
}
