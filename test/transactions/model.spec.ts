import fc from 'fast-check';
import { startApp } from '../support/index.js';
import { expectPoolAtRest, fail, ignore, toolsOf } from './support.js';

interface Tree {
  via: 'run' | 'typeorm';
  end: 'return' | 'throw' | 'swallow';
  together: boolean;
  parts: (Tree | 'write')[];
}

const { tree } = fc.letrec<{ tree: Tree; part: Tree | 'write' }>((tie) => ({
  tree: fc.record({
    via: fc.constantFrom('run', 'typeorm'),
    end: fc.constantFrom('return', 'return', 'return', 'throw', 'swallow'),
    together: fc.boolean(),
    parts: fc.array(tie('part'), { maxLength: 4 }),
  }),
  part: fc.oneof({ maxDepth: 4 }, fc.constant('write' as const), tie('tree')),
}));

/** The path of every write, and whether it must survive. */
function model({ parts, end }: Tree, path: string, isKept: boolean): [string, boolean][] {
  const kept = isKept && end === 'return';
  return parts.flatMap((part, index): [string, boolean][] =>
    part === 'write' ? [[`${path}.${index}`, kept]] : model(part, `${path}.${index}`, kept),
  );
}

it('keeps exactly the writes whose every enclosing transaction returned', async () => {
  const app = await startApp({ poolSize: 1 });
  const { tx, db, write } = toolsOf(app);

  const property = fc.asyncProperty(tree, async (root) => {
    const heard: [string, boolean][] = [];
    const perform = async (part: Tree | 'write', path: string): Promise<unknown> => {
      if (part === 'write') {
        tx.afterCommit(() => heard.push([path, true]));
        tx.afterRollback(() => heard.push([path, false]));
        return write(path);
      }
      const body = async () => {
        const steps = part.parts.map((inner, index) => () => perform(inner, `${path}.${index}`));
        if (part.together) await Promise.all(steps.map((step) => step()));
        else for (const step of steps) await step();
        if (part.end === 'throw') fail();
        if (part.end === 'swallow') await db.query('SELECT 1 / 0').catch(ignore);
      };
      return (part.via === 'run' ? tx.run(body) : db.transaction(body)).catch(ignore);
    };
    await app.sql('DELETE FROM notes');

    await perform({ ...root, via: 'run' }, 'root');

    const expected = model(root, 'root', true).sort();
    expect(heard.sort()).toEqual(expected);
    expect((await app.notes()).sort()).toEqual(
      expected.filter(([, kept]) => kept).map(([path]) => path),
    );
  });

  await fc.assert(property, { seed: 20, numRuns: 100 });
  await expectPoolAtRest(app);
});
