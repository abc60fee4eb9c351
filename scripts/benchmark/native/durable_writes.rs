//! `durable_writes SOURCE FOLDER FILES THREADS`: measures the disk with no server. Each file is written under
//! a temporary name, synced and renamed, and then its folder is synced. Prints the seconds taken.

use std::{
    env,
    fs::{self, File},
    io::{self, Write},
    path::Path,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::Instant,
};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, source, folder, files, threads] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: durable_writes SOURCE FOLDER FILES THREADS".into());
    };
    let (files, threads): (usize, usize) = (files.parse()?, threads.parse()?);
    let (contents, folder) = (fs::read(source)?, Path::new(folder));
    let (open_folder, next) = (File::open(folder)?, AtomicUsize::new(0));

    let work = || -> io::Result<()> {
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            if number >= files {
                return Ok(());
            }
            let temporary = folder.join(format!(".{number}"));
            let mut file = File::create_new(&temporary)?;
            file.write_all(&contents)?;
            file.sync_all()?;
            fs::rename(temporary, folder.join(number.to_string()))?;
            open_folder.sync_all()?;
        }
    };
    let began = Instant::now();
    thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a writer panicked"))
    })?;
    println!("{}", began.elapsed().as_secs_f64());
    Ok(())
}
