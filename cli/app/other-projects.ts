import { dirname } from 'node:path';
import { joinTruncated } from '../../lib/core/shared.js';
import { escapeControlChars } from '../text.js';
import { ts } from './compiler.js';
import { displayPath, type Project } from './project.js';

/**
 * For a project without event code, a message that names the projects below its folder that have
 * some. Returns `undefined` if there are none.
 */
export function adviceOnOtherProjects(project: Project): string | undefined {
  const places = new Set<string>();
  const covered = new Set<string>();
  for (const file of project.unreadEventCode) {
    if (covered.has(file)) continue;
    const config = configCovering(file, project.folder);
    for (const each of config?.fileNames ?? []) covered.add(each);
    places.add(config ? displayPath(config.path) : `${displayPath(file)} (in no tsconfig)`);
  }
  if (places.size === 0) return undefined;
  return (
    `No event code was found in ${escapeControlChars(displayPath(project.configPath))}, but there is some in:\n` +
    `  ${joinTruncated([...places].map(escapeControlChars), 20, '\n  ')}\n` +
    'Run the command for each app, with --project <tsconfig>.'
  );
}

/** The nearest tsconfig, up to the folder `root`, that includes a file. */
function configCovering(
  file: string,
  root: string,
): { path: string; fileNames: string[] } | undefined {
  const host = { ...ts.sys, onUnRecoverableConfigFileDiagnostic: (): void => {} };
  for (let folder = dirname(file); folder.length >= root.length; folder = dirname(folder)) {
    const paths = ts.sys.readDirectory(folder, ['.json'], undefined, ['tsconfig*.json'], 1);
    // The shortest name goes first, which is tsconfig.json.
    for (const path of paths.sort((one, other) => one.length - other.length)) {
      const { fileNames = [] } = ts.getParsedCommandLineOfConfigFile(path, undefined, host) ?? {};
      if (fileNames.includes(file)) return { path, fileNames };
    }
    if (folder === dirname(folder)) break;
  }
  return undefined;
}
